// Points from which the optimiser may reach other optima.
#pragma once

#include <random>

#include "covariance/space.h"

namespace lmmcore {

// Whether a cone's grouping has so few levels that local optima are a real risk.
bool has_few_levels(const Space& space, const Cone& cone);
// Whether it has hardly more levels than effects.
bool has_scarce_levels(const Space& space, const Cone& cone);

// All variances zero, and all large.
std::vector<Point> extreme_starts(const Space& space);
// Very large variances for separate terms whose columns are nearly parallel.
std::vector<Point> parallel_starts(const Space& space);
// Other correlations for the curves of a point, and each of their standard deviations small in turn.
std::vector<Point> curve_starts(const Space& space, const Point& point);
// The point with each stratum of the residuals far more precise than the others in turn.
std::vector<Point> stratum_starts(const Space& space, const Point& point);
// Each term far larger than the others in turn, if one has a structure that makes them compete.
std::vector<Point> dominant_starts(const Space& space);
// A point of any rank, direction, scale and correlation.
Point scattered_start(const Space& space, std::mt19937& generator);

}  // namespace lmmcore
