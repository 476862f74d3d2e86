"""What the readouts on a real frequency share: their errors, from the kernel's other orders."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._errors import bias
from ..._observables.broadening import Kernel
from ..._types import Arrays
from ..spectral.base import Conditions, Evidence, Ingredients, spectral_of
from ..spectral.errors import errors_beside_kernel
from ..spectral.spectra import Variable, Variables
from .readout import ByCause, Readout, Unmasked


class Broadened(Readout):
    """One variable over some `asked` frequencies. The `nearby` ones after them serve its error."""

    alone = True
    name: ClassVar[str]
    dims: ClassVar[tuple[str, ...]]

    def __init__(
        self, rows: list[int], kernel: Kernel, asked: np.ndarray, direct: np.ndarray | None = None
    ) -> None:
        super().__init__(rows, direct)
        self.kernel, self.asked, self.nearby = kernel, asked, bias.with_neighbours(asked, kernel)

    @abstractmethod
    def by_order(self, poles: Arrays) -> np.ndarray:
        """The sums on the `nearby` frequencies, with the first axis of `Kernel.retarded`."""

    @abstractmethod
    def combined(self, sums: np.ndarray, direct: np.ndarray) -> np.ndarray:
        """The variable's jet."""

    def sums(self, poles: Arrays) -> np.ndarray:
        return self.by_order(poles)[0, ..., : len(self.asked)]

    def variables(self, sums: np.ndarray, direct: np.ndarray) -> Variables:
        values = self.combined(sums, direct)
        return {self.name: Variable(self.dims, values, spectral_of(self.name))}

    def errors(self, poles: Arrays, conditions: Conditions) -> ByCause:
        each = [self.combined(x, self.direct[:, : x.shape[1]]) for x in self.by_order(poles)]
        values = each[0][..., : len(self.asked)]
        given = Ingredients({}, conditions.T, np.empty(0), Unmasked(values, {}), True)
        run = Evidence(self.name, values, given, conditions, {}, {})
        found = errors_beside_kernel(spectral_of(self.name), run, None, self.asked)
        of_kernel = bias.bias(each[0], each[1], each[2], self.nearby, self.kernel)
        found["broadening"] = found.get("broadening", 0.0) + of_kernel[..., : len(self.asked)]
        return {cause: {self.name: errors} for cause, errors in found.items()}
