/* Notes which part of each allocation a launch reads and writes, for the check of stream order and the count of
   traffic. Included by grid.c. */

static u16 *extent_numbers; /* by an allocation's first page, counting from one */

static void note_extent(u64 address, u32 size, Access access) {
    if (!extent_numbers) extent_numbers = reserve(hc_launch->arena_size / PAGE * sizeof *extent_numbers);
    u32 page = hc_launch->first_pages[(address - hc_launch->arena) / PAGE], number = extent_numbers[page];
    u64 allocation = hc_launch->arena + (u64)page * PAGE;
    /* A number may be left over from an earlier launch. */
    if (!number || number > hc_launch->extent_count || hc_launch->extents[number - 1].allocation != allocation) {
        if (hc_launch->extent_count == MAX_EXTENTS) hc_fault("hostcuda follows at most %d arrays a launch", MAX_EXTENTS);
        hc_launch->extents[hc_launch->extent_count] = (Extent){allocation, {~0ull, ~0ull}, {0, 0}, {0, 0}};
        number = extent_numbers[page] = ++hc_launch->extent_count;
    }
    Extent *extent = hc_launch->extents + number - 1;
    pred writes = access != READ;
    extent->bytes[writes] += size;
    if (address < extent->start[writes]) extent->start[writes] = address;
    if (address + size > extent->stop[writes]) extent->stop[writes] = address + size;
}
