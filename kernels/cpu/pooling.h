// Pools adjacent violators. Its time goes into branches, so it is compiled for the baseline alone.
#pragma once
#include <cmath>
#include <memory>

#include "../basics.h"

// Fits sign * y from left to right, a row at a time. A null `weights` is ones.
class Pooling {
   public:
    Pooling(index_t length, double sign) : m(length), sign(sign), mass(new double[length]), ends(new index_t[length]) {}

    // The stack of blocks keeps its means in the output itself. Returns whether the fit is finite.
    template <bool WEIGHTED>
    bool fit(const double* y, const double* weights, double* means) {
        index_t top = -1;
        for (index_t i = 0; i < m;) {
            double mean = sign * y[i], weight = WEIGHTED ? weights[i] : 1.0, total = mean * weight;
            ++i;
            while (top >= 0 && means[top] > mean) {
                do {
                    total += means[top] * mass[top];
                    weight += mass[top];
                    mean = total / weight;
                    --top;
                } while (top >= 0 && means[top] > mean);
                for (; i < m && sign * y[i] < mean && !(top >= 0 && means[top] > mean); ++i) {
                    double added = WEIGHTED ? weights[i] : 1.0;
                    total += sign * y[i] * added;
                    weight += added;
                    mean = total / weight;
                }
            }
            means[++top] = mean;
            mass[top] = weight;
            if (WEIGHTED) ends[top] = i;  // otherwise the mass is the length
        }
        bool finite = true;
        for (index_t end = m; top >= 0; --top) {
            double value = sign * means[top];
            index_t first = WEIGHTED ? (top ? ends[top - 1] : 0) : end - (index_t)mass[top];
            finite &= std::isfinite(value);
            while (end > first) means[--end] = value;
        }
        return finite;
    }

   private:
    index_t m;
    double sign;
    std::unique_ptr<double[]> mass;
    std::unique_ptr<index_t[]> ends;
};

// Joins the fits before and after a seam by pooling outwards, a level run at a time. Returns whether that is finite.
inline bool pool_seam(const double* weights, double sign, double* fit, index_t seam, index_t end) {
    index_t first = seam, last = seam;
    double total = 0, weight = 0, mean = sign * fit[seam];
    while (true) {
        index_t start, stop;
        if (first > 0 && sign * fit[first - 1] > mean) {
            stop = first;
            while (first > 0 && fit[first - 1] == fit[stop - 1]) --first;
            start = first;
        } else if (last < end && sign * fit[last] < mean) {
            start = last;
            while (last < end && fit[last] == fit[start]) ++last;
            stop = last;
        } else {
            break;
        }
        double mass = weights ? 0 : (double)(stop - start);
        for (index_t i = start; weights && i < stop; ++i) mass += weights[i];
        total += sign * fit[start] * mass;
        weight += mass;
        mean = weight > mass ? total / weight : sign * fit[start];
    }
    for (index_t i = first; i < last; ++i) fit[i] = sign * mean;
    return std::isfinite(mean);
}
