// What the named algorithms and 3S report of a point.
#pragma once

#include "fit/model.h"

namespace lmmcore {

// 3S's test (S:2.4) of the ratio rho.
bool effects_seem_absent(const Context& context, const Model& model, const Point& point);

// For each effect, term after term, 1 if a pivoted Cholesky factorisation of its term's covariance keeps it.
Matrix effects_to_keep(const Model& model, const Point& point);

// Each term's relative covariance, by column and term after term.
Vector covariance_entries(const Model& model, const Point& point);

}  // namespace lmmcore
