/* Finds data races within a launch. Included by grid.c.

   Two threads race if they reach the same memory, one of them writes, and no barrier lies between. So each place keeps
   stamps of who last reached it and when. The clock only moves on, which spares clearing shared memory's stamps. */

typedef struct { u64 time : 52, thread : 10, access : 2; } Stamp;

/* Of accesses that do not race with their own kind, two are enough: what is ordered after both is ordered after all. */
typedef struct { Stamp first, other; } Witnesses;
typedef struct { Stamp write; Witnesses reads, atomics; } Place;

/* A place is a word. Narrower accesses have places of their own, so that neighbouring bools do not race. */
enum { WORD = 4, SHADOW_PAGES = 2 * ((1ull << 32) + (1ull << 37)) / PAGE };

static u64 now, block_start, last_barrier, last_warp_barrier[MAX_THREADS / 32];
static Place **shadow;
static u32 *shadowed, shadowed_count; /* the pages of `shadow` that this launch has filled */

static void note_block_start(void) { block_start = ++now; }
static void note_barrier(void) { last_barrier = ++now; }
static void note_warp_barrier(u32 warp) { last_warp_barrier[warp] = ++now; }

static void forget_accesses(void) {
    if (!shadow) shadow = reserve(SHADOW_PAGES * sizeof *shadow), shadowed = reserve(SHADOW_PAGES * sizeof *shadowed);
    while (shadowed_count) {
        Place **page = shadow + shadowed[--shadowed_count];
        free(*page);
        *page = 0;
    }
}

static pred comes_before_me(Stamp stamp, pred is_shared) {
    if (!stamp.time) return 1;
    if (stamp.time < block_start) return is_shared; /* each block has its own shared memory */
    if (stamp.time < last_barrier || stamp.thread == thread_rank()) return 1;
    return stamp.thread / 32 == hc_thread->warpid && stamp.time < last_warp_barrier[hc_thread->warpid];
}

static void require_order(Stamp stamp, Access access, pred is_shared) {
    static const char *names[] = {[READ] = "read", [WRITE] = "write", [ATOMIC] = "atomic update"};
    if (comes_before_me(stamp, is_shared)) return;
    hc_fault("race: no barrier lies between its %s and the %s by thread %u%s, in %s memory", names[access],
             names[stamp.access], (u32)stamp.thread, stamp.time < block_start ? " of another block" : "",
             is_shared ? "shared" : "global");
}

static void meet(Witnesses *seen, Access kind, Stamp mine, pred is_shared) {
    if (mine.access == kind) {
        *(comes_before_me(seen->first, is_shared) ? &seen->first : &seen->other) = mine;
    } else if (seen->first.time) {
        require_order(seen->first, mine.access, is_shared);
        require_order(seen->other, mine.access, is_shared);
    }
}

static void visit(Place *place, Access access, pred is_shared) {
    Stamp mine = {now, thread_rank(), access};
    require_order(place->write, access, is_shared);
    meet(&place->reads, READ, mine, is_shared);
    meet(&place->atomics, ATOMIC, mine, is_shared);
    if (access == WRITE) place->write = mine;
}

/* `offset` is into the arena or into shared memory. An aligned access never crosses a page. */
static void check_for_race(u64 offset, u32 size, Access access, pred is_shared) {
    u32 is_narrow = size < WORD, width = is_narrow ? 1 : WORD;
    u32 page = 2 * ((is_shared ? offset : offset + (1ull << 32)) / PAGE) + is_narrow;
    if (!shadow[page]) shadow[shadowed[shadowed_count++] = page] = calloc(PAGE / width, sizeof(Place));
    Place *first = shadow[page] + offset % PAGE / width;
    for (Place *place = first; place < first + size / width; place++) visit(place, access, is_shared);
}
