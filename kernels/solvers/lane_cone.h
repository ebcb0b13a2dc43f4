// What the lanes need to know of a few generators that all their points share. A team works it out once.
#pragma once
#include "certificate.h"

namespace {

struct LaneCone {
    // Times the harmonic mean of the eigenvalues. This shift finds the most faces in a few steps of Picard 2.
    static constexpr double SHIFT_SHARE = 1.5;
    // Below this mean, faces take many Newton steps, and with more than a few generators pivots are then quicker.
    static constexpr double EASY_MEAN = 0.01;
    static constexpr int MOST_IF_HARD = PACK + 4;

    int n;
    bool has_total;
    double* gram;
    double* reflection;           // with a shift w, Picard 2 is u <- reflection (|u| + b / w) + b / w + 2 total lift
    double* lift;                 // the move that raises the sum by one
    double *inverse, *free_lift;  // the fit without bounds is inverse b + total free_lift
    double* summands;             // the greatest is one, after they were divided by `greatest_summand`
    double greatest_summand = 1, summand_squares = 0;
    double sigma = 0;  // a lower bound on the least singular value, for moves that keep the sum
    double shift = 0;

    // It takes 3 n (n + 1) doubles of the store.
    DEVICE LaneCone(double* store, int n, bool has_total)
        : n(n),
          has_total(has_total),
          gram(store),
          reflection(gram + (index_t)n * n),
          lift(reflection + (index_t)n * n),
          inverse(lift + n),
          free_lift(inverse + (index_t)n * n),
          summands(free_lift + n) {}

    DEVICE double* gram_row(int j) const { return gram + (index_t)j * n; }
    DEVICE double* reflection_row(int j) const { return reflection + (index_t)j * n; }

    // One step of Gauss and Jordan's method, in place.
    DEVICE void eliminate(int k, double pivot) {
        double* row = reflection_row(k);
        team_sync();
        FOR_THREADS(i, n) row[i] = (i == k ? 1 : row[i]) / pivot;
        team_sync();
        FOR_THREADS(j, n) {
            if (j == k) continue;
            double* other = reflection_row(j);
            double weight = other[k];
            other[k] = 0;
            INDEPENDENT for (int i = 0; i < n; ++i) other[i] -= weight * row[i];
        }
        team_sync();
    }

    // Restricts the inverse to the moves that keep the sum.
    DEVICE void keep_sum() {
        double weight = 0;
        FOR_THREADS(j, n) {
            lift[j] = 0;
            ROLLED for (int i = 0; i < n; ++i) lift[j] += reflection_row(j)[i] * summands[i];
            weight += summands[j] * lift[j];
        }
        weight = team_sum(weight);
        team_sync();
        FOR_THREADS(j, n) {
            ROLLED for (int i = 0; i < n; ++i) reflection_row(j)[i] -= lift[j] * lift[i] / weight;
        }
        team_sync();
        FOR_THREADS(j, n) lift[j] /= weight;
    }

    // Puts the inverse of G + ss' + shift I in `reflection`. Returns its trace, or zero if it has too few digits.
    DEVICE double invert() {
        FOR_THREADS(j, n) {
            lift[j] = 0;
            ROLLED for (int i = 0; i < n; ++i) reflection_row(j)[i] = gram_row(j)[i] + summands[j] * summands[i];
            reflection_row(j)[j] += shift;
        }
        team_sync();
        ROLLED for (int k = 0; k < n; ++k) {
            double pivot = reflection_row(k)[k];
            if (!(pivot > CLEAR_ROOM)) return 0;
            eliminate(k, pivot);
        }
        if (has_total) keep_sum();
        double trace = 0;
        FOR_THREADS(j, n) trace += reflection_row(j)[j];
        return team_sum(trace);
    }

    // Returns whether the generators suit the lanes. All points must share their summands.
    DEVICE bool set_up(const PointJob& job, const PointTerms& terms) {
        Best greatest{0, 0};
        FOR_THREADS(j, n) {
            ROLLED for (int i = 0; i < n; ++i) gram_row(j)[i] = job.gram[j * n + i];
            if (job.diagonal) gram_row(j)[j] = job.diagonal[j];
            summands[j] = entry_of(terms.summands, 0, j, 0.0) * job.scale[j];
            greatest.offer(summands[j], 0);
        }
        if (has_total) greatest_summand = team_max(greatest);
        FOR_THREADS(j, n) {
            summands[j] /= greatest_summand;
            summand_squares += summands[j] * summands[j];
        }
        summand_squares = team_sum(summand_squares);
        team_sync();
        double trace = invert();
        if (!(trace > 0) || (n > MOST_IF_HARD && n < EASY_MEAN * trace)) return false;
        sigma = 1 / sqrt(trace);
        shift = SHIFT_SHARE * n / trace;
        FOR_THREADS(j, n) {
            free_lift[j] = lift[j];
            ROLLED for (int i = 0; i < n; ++i) inverse[j * n + i] = reflection_row(j)[i];
        }
        invert();
        FOR_THREADS(j, n) {
            ROLLED for (int i = 0; i < n; ++i) reflection_row(j)[i] = 2 * shift * reflection_row(j)[i] - (i == j);
        }
        team_sync();
        return true;
    }
};

}  // namespace
