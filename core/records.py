"""A result that is one dataclass, and is stored as it is."""

from typing import Any, ClassVar, Self

from adanrg.core.errors import InputError
from adanrg.core.quantities import Displayed
from adanrg.core.storage.hdf5 import get_record, put_record, reading, save
from adanrg.core.storage.replacing import PathLike


class StoredRecord(Displayed):
    stored_kind: ClassVar[str]
    messages: tuple[str, ...]

    @property
    def warnings(self) -> list[str]:
        """Why it should not be trusted."""
        return list(self.messages)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it to the HDF5 file `path`. With `overwrite`, another kind of result may go."""
        save(path, self.stored_kind, lambda file: write_record(self, file), overwrite)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read the one in the file `path`."""
        with reading(path, cls.stored_kind) as file:
            if cls.stored_kind not in file:
                raise InputError(f"{path} is not finished: run its job again, which goes on")
            return get_record(file[cls.stored_kind], cls)


def write_record(record: StoredRecord, file: Any) -> None:
    put_record(file.create_group(record.stored_kind), record)
