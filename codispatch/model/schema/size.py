"""Upper limits on the size of a study and its files. Each is far above real use; docs/data-files.md lists them."""

MAX_BYTES = 500 * 2**20  # of the files of one series, log or network, packed or unpacked
MAX_CELLS = 64_000_000
MAX_COLUMNS = 20_000
MAX_PARTS = 5_000  # files, sheets or members of an archive that make up one table

MAX_YAML_BYTES = 5 * 2**20
MAX_YAML_DEPTH = 30
MAX_YAML_VALUES = 1_000_000  # with every alias written out

MAX_STEPS = 1_100_000  # ten years at 5 minutes
MAX_TICKS = 32_000_000  # a year at 1 second
MAX_DEVICES = 10_000_000
