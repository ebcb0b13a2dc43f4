/* Finds data races within a launch. Included by grid.c.

   Two threads race if they reach the same memory, one of them writes, and no barrier lies between. So each place keeps
   stamps of who last reached it and when. The clock only moves on, which spares clearing any stamps. */

typedef struct { u64 time : 52, thread : 10, access : 2; } Stamp;

/* Of accesses that do not race with their own kind, two are enough: what is ordered after both is ordered after all. */
typedef struct { Stamp first, other; } Witnesses;
typedef struct { Stamp write; Witnesses reads, atomics; } Place;

/* A place is a word. Narrower accesses have places of their own, so that neighbouring bools do not race. */
enum { WORD = 4, SHADOW_PAGES = 2 * ((1ull << 32) + (1ull << 37)) / PAGE };

enum { PLACES_KEPT = 1 << 23 }; /* between launches; fresh memory costs more than the checks do */

static u64 now, launch_start, block_start, last_barrier, last_warp_barrier[MAX_THREADS / 32];
static Place **shadow, *places;
static u64 places_used;
static u32 *shadowed, shadowed_count; /* the pages of `shadow` that this launch has filled */

static void note_block_start(void) { block_start = ++now; }
static void note_barrier(void) { last_barrier = ++now; }
static void note_warp_barrier(u32 warp) { last_warp_barrier[warp] = ++now; }

static void forget_accesses(void) {
    if (!shadow) {
        shadow = reserve(SHADOW_PAGES * sizeof *shadow), shadowed = reserve(SHADOW_PAGES * sizeof *shadowed);
        places = reserve((1ull << 32) * sizeof *places);
    }
    while (shadowed_count) shadow[shadowed[--shadowed_count]] = 0;
    if (places_used > PLACES_KEPT) madvise(places, places_used * sizeof *places, MADV_DONTNEED);
    places_used = 0, launch_start = ++now;
}

static pred comes_before_me(Stamp stamp, pred is_shared) {
    if (stamp.time < launch_start) return 1;
    if (stamp.time < block_start) return is_shared; /* each block has its own shared memory */
    if (stamp.time < last_barrier || stamp.thread == thread_rank()) return 1;
    return stamp.thread / 32 == hc_thread->warpid && stamp.time < last_warp_barrier[hc_thread->warpid];
}

static __attribute__((noinline, cold)) void report_race(Stamp stamp, Access access, pred is_shared) {
    static const char *names[] = {[READ] = "read", [WRITE] = "write", [ATOMIC] = "atomic update"};
    hc_fault("race: no barrier lies between its %s and the %s by thread %u%s, in %s memory", names[access],
             names[stamp.access], (u32)stamp.thread, stamp.time < block_start ? " of another block" : "",
             is_shared ? "shared" : "global");
}

static void require_order(Stamp stamp, Access access, pred is_shared) {
    if (!comes_before_me(stamp, is_shared)) report_race(stamp, access, is_shared);
}

static void meet(Witnesses *seen, Access kind, Stamp mine, pred is_shared) {
    if (mine.access == kind) {
        *(comes_before_me(seen->first, is_shared) ? &seen->first : &seen->other) = mine;
    } else if (seen->first.time >= launch_start) {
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
    u32 is_narrow = size < WORD, shift = is_narrow ? 0 : __builtin_ctz(WORD);
    u32 page = 2 * ((is_shared ? offset : offset + (1ull << 32)) / PAGE) + is_narrow;
    if (!shadow[page]) shadow[shadowed[shadowed_count++] = page] = places + places_used, places_used += PAGE >> shift;
    Place *first = shadow[page] + (offset % PAGE >> shift);
    for (Place *place = first; place < first + (size >> shift); place++) visit(place, access, is_shared);
}
