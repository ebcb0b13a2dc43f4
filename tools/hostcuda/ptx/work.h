/* Counts the instructions that a launch would issue. Included by grid.c.

   A warp issues a stretch of code once for all the lanes that reach it together. Lanes run one at a time here, so
   between two warp operations the stretch is charged as often as the lane that ran it most. */

static u64 lane_turn, warp_turn, thread_instructions[MAX_THREADS];

void hc_count(Stretch *stretch, u32 instructions, u32 float64_instructions) {
    Work *work = &hc_launch->work;
    if (stretch->lane_turn != lane_turn) stretch->lane_turn = lane_turn, stretch->lane_runs = 0;
    if (stretch->warp_turn != warp_turn) stretch->warp_turn = warp_turn, stretch->warp_runs = 0;
    if (++stretch->lane_runs > stretch->warp_runs) {
        stretch->warp_runs++;
        work->warp_instructions += instructions;
        work->float64_instructions += float64_instructions;
    }
    u64 so_far = thread_instructions[thread_rank()] += instructions;
    if (so_far > work->longest_thread) work->longest_thread = so_far;
}
