"""The entries of `profiles`, which drive a network's own rows, and the files that only they read."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from codispatch.model.schema.base import Amount, Positive, Section, Whole, as_list
from codispatch.model.schema.inputs import Names, PowerFile, ShapeFile, TableFile

WILDCARD = "*"
"""In the name of a wide file's columns, this stands for each meter."""


def _with_wildcard(patterns: tuple[str, ...]) -> tuple[str, ...]:
    for pattern in patterns:
        if pattern.count(WILDCARD) != 1:
            raise ValueError(f"{pattern!r} needs one {WILDCARD} in the place of the meter's name, as in load_*.")
    return patterns


Patterns = Annotated[Names, AfterValidator(_with_wildcard)]


class WideFile(PowerFile, frozen=True):
    """A file with [a column for each meter](profiles.md#a-column-for-each-row). Each is read as a power series.
    In `column` and `export_column`, a `*` stands for the meter, as in `load_*`.
    """

    column: Patterns | None = None
    """The columns' names, with `*` for the meter, as in `load_*`. A list is summed. Default: the meter's name alone,
    with or without a unit."""
    export_column: Patterns | None = None
    """The columns that are subtracted, with `*` for the meter. Default: none."""


class ReactiveFile(WideFile, frozen=True):
    """The [reactive power](profiles.md#reactive-power) of the same meters. Its `unit` is `var`, `kvar` or `Mvar`, or
    one of these with an `h`. Settings such as `stamp` are those of the active power, unless they are given here.
    """

    unit: Literal["var", "kvar", "Mvar", "varh", "kvarh", "Mvarh"] | None = None  # type: ignore[assignment]
    """The unit of mean reactive power, or of reactive energy. It is needed if the columns' names state none."""


class LookupFile(TableFile, frozen=True):
    """A [table](profiles.md#a-lookup-table) that says to which row of the network each meter belongs."""

    meter: str = "meter"
    """Its column of meters."""
    element: str | None = None
    """Its column of the network's rows, which are given as `by` says. Default: the profile's `table`, as in `load`."""


class MetersFile(WideFile, frozen=True):
    """The power of a network's rows, each in a column of its own."""

    by: Annotated[str, Field(min_length=1)] = "name"
    """What identifies a row: `name`, `index`, or any other column of the network's table."""
    lookup: LookupFile | None = None
    """The row of each meter. Default: the meters are named as their rows are."""
    reactive: ReactiveFile | None = None
    """The meters' reactive power. Default: this file's columns in kvar, and else each row's own power factor."""
    other_columns: Literal["stop", "ignore"] = "stop"
    """What happens if a column of numbers belongs to no row."""
    other_rows: Literal["stop", "constant"] = "stop"
    """What happens if a row has no column, and no other profile drives it."""

    def reactive_file(self) -> ReactiveFile:
        """Return where the reactive power is read. It takes those settings of the active power that apply to both."""
        own = {"unit", "valid_range"}
        if self.reactive:
            own |= {"column", "export_column", *(("sheet", "where") if self.reactive.file != self.file else ())}
        keys = {key: getattr(self, key) for key in self.model_fields_set & ReactiveFile.model_fields.keys() - own}
        stated = self.reactive.model_fields_set if self.reactive else ()
        return ReactiveFile.model_construct(**keys | {key: getattr(self.reactive, key) for key in stated})


class Profile(Section, frozen=True):
    """One series for many of the network's own rows, or a file with a column for each. See [profiles](profiles.md)."""

    table: Literal["load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen"]
    """The network's table that it drives. If `load` or `sgen` has no rows, it stands for the
    [asymmetric one](profiles.md#unbalanced-rows)."""
    network: str | None = None
    """The name of the network whose table it drives. Default: all."""
    elements: Annotated[tuple[Whole, ...], BeforeValidator(as_list), Field(min_length=1)] | None = None
    """The indices of the rows that it drives. With several networks, they need `network`. Default: all, but a `series`
    leaves out those that have a column."""
    series: ShapeFile | None = None
    """A series that takes the place of the rows' `scaling`. It is divided by its peak, so its values may be of any
    size."""
    columns: MetersFile | None = None
    """A file whose columns take the place of the rows' power. Give this or `series`."""
    peak_kw: Positive | None = None
    """The value that counts as the series' peak. Default: the peak of the whole file, without isolated spikes."""
    peak_scaling: Amount = 1
    """The `scaling` at the series' peak."""
    switch_on: bool = False
    """Whether rows whose `scaling` is 0 in the network are driven too. Otherwise they stay off."""

    @property
    def is_generation(self) -> bool:
        """Whether the table's rows feed in at a positive power."""
        return self.table in ("sgen", "asymmetric_sgen")

    @model_validator(mode="after")
    def _one_kind_of_file(self) -> Self:
        if (self.series is None) == (self.columns is None):
            raise ValueError(
                "needs either `series`, for one shape, or `columns`, for a file with a column for each row."
            )
        if self.columns and (self.peak_kw or self.peak_scaling != 1):
            raise ValueError("`columns` are powers, and have no peak to set. To scale them, use `columns.scale`.")
        return self
