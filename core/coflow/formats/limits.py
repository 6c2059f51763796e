"""The most that any trace may hold. Readers check these before they take the memory."""

MAX_FILE_BYTES = 512 * 2**20
MAX_COFLOWS = 1_000_000
MAX_FLOWS = 20_000_000
# Far beyond any real size or time, yet small enough that sums and squares stay finite.
MAX_AMOUNT = 1e15
