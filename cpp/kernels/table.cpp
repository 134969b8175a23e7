// Compiled once per instruction set, with LMMCORE_KERNEL naming the set.
#include "kernels/levels.h"
#include "kernels/links.h"
#include "kernels/panels.h"
#include "kernels/products.h"
#include "kernels/rows.h"

#define LMMCORE_TEXT(name) #name
#define LMMCORE_NAME(name) LMMCORE_TEXT(name)

namespace lmmcore::kernel_tables {

extern const Kernels LMMCORE_KERNEL;

const Kernels LMMCORE_KERNEL = {
    LMMCORE_NAME(LMMCORE_KERNEL),
    multiply,
    cross,
    factor_levels,
    [](const LevelTile& t, const double* covariance) {
      double log_det = 0;
      with_size(t.k, [&](auto size) { log_det = whiten_levels<size.fixed>(t, covariance); });
      return log_det;
    },
    [](const LevelTile& t) { with_size(t.k, [&](auto size) { fill_tile<size.fixed>(t); }); },
    [](const LevelTile& t, const LevelScores& scores) {
      with_size(t.k, [&](auto size) { score_levels<size.fixed>(t, scores); });
    },
    [](const LevelTile& t, Index count, const Links& links, const double* values, double* whitened) {
      with_size(t.k, [&](auto size) { whiten_links<size.fixed>(t, count, links, values, whitened); });
    },
    [](const Links& links, const double* values, int column, double* sums) {
      with_size(links.k, [&](auto size) { link_products<size.fixed>(links, values, column, sums); });
    },
    [](const Links& links, const double* values, int column, const double* blocks, int width, double* sums) {
      with_size(links.k, [&](auto size) {
        link_block_products<size.fixed>(links, values, column, blocks, width, sums);
      });
    },
    [](const Links& links, const double* values, int column, const double* link_weights, const double* blocks,
       int width, const double* block_weights, double* weighted) {
      with_size(links.k, [&](auto size) {
        weigh_links<size.fixed>(links, values, column, link_weights, blocks, width, block_weights, weighted);
      });
    },
    [](const LevelTile& t, Index count, const Links& links, const double* values, const double* weighted,
       const double* coefficients, double* residual, double* explained) {
      with_size(t.k, [&](auto size) {
        gather_links<size.fixed>(t, count, links, values, weighted, coefficients, residual, explained);
      });
    },
    &kPanelKernels,
};

}  // namespace lmmcore::kernel_tables
