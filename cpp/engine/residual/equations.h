// The structure of Henderson's equations where the residuals have parameters, or a term is not plain.
//
// Whitening mixes the rows of a residual group. Where each group lies within a level of the leaf, the pattern
// is that of independent residuals. Otherwise no factor is the leaf: all join the reduced system, behind an
// empty one, and two columns meet there if R^-1 couples their rows.
#pragma once

#include "covariance/residual/root.h"
#include "design/entries.h"
#include "design/products.h"

namespace lmmcore {

// Whether the largest factor can be the leaf: it is plain, and holds the groups. A model without random terms
// has an empty one already.
bool keeps_leaf(const Design& design);

struct ResidualEquations {
  // Which rows of a group are coupled, where there is no leaf: neighbours, their neighbours too, or all.
  enum class Reach { neighbours, second_neighbours, group };

  // The design's leaf is empty, or holds the groups.
  ResidualEquations(const Context& context, const Design& design, Reach reach);

  bool has_leaf;
  LevelRuns runs;  // of whole groups, each in time order
  Layout layout;
  bool holds_groups;     // whether the pattern has all pairs of the columns of a group
  double group_columns;  // over the rows: how many sparse columns their groups have, on average
};

// The harmonic mean, over the rows, of the variance that a factor with a prior gives a row when all others
// are known. It is 0 unless that factor alone makes V regular.
double spanned_variance(const Context& context, const Design& design, const Layout& layout, int f,
                        const Matrix& covariance);

// y - X pilot, with the pilot by given column. Without y it is zero.
struct PilotedResponse {
  const double* y = nullptr;
  Vector pilot = {};
};

// One run's weighted columns, before they are whitened, for one thread.
class RunColumns {
 public:
  RunColumns(const Context& context, const Design& design, const ResidualEquations& equations,
             const PilotedResponse& y);

  void load(int run);
  // The leaf's columns, the dense fixed ones and y, side by side. Four more columns are scratch.
  ColumnBlock dense() { return {dense_.data(), ld, k + p + 1}; }
  void load_entries(int run);

  // Probes stand for the sparse columns W in sums over pairs of rows: a few dense columns U, such that
  // (A U)_ic, for a matrix A that couples only the rows of a group, is what row i of A W needs.
  //
  // If A is tridiagonal, probe c marks every third row, and its partner in row i is the neighbour that it
  // marks. Otherwise probe c is the c-th sparse column of each group, and that column is its partner.
  void fill_banded_probes(const ColumnBlock& probes) const;
  Index num_banded_probes(int band = 1) const { return is_diagonal_ ? 1 : 2 * band + 1; }
  // Returns the largest number of columns of a group.
  Index find_group_columns(const ResidualRows& rows);
  void fill_group_probes(Index first_probe, const ColumnBlock& probes) const;
  // Calls visit(first row, end, the group's columns from `first_probe` on, how many of them).
  template <class Visit>
  void for_each_group(Index first_probe, Index width, Visit visit) const {
    for (int g = 0; g < group_columns_.size(); ++g) {
      const Index count = std::min(group_columns_.length(g) - first_probe, width);
      if (count > 0)
        visit(group_starts_[g], group_starts_[g + 1],
              &group_columns_.items[group_columns_.start[g] + first_probe], count);
    }
  }
  static constexpr Index kProbesAtOnce = 16;

  const Index ld;
  const int k, p;
  Span span = {};
  int first_level = 0, num_levels = 0;
  Entries entries;

 private:
  const Context& context_;
  const Design& design_;
  const ResidualEquations& equations_;
  const double* y_;
  ColumnMap fixed_;  // the dense fixed columns, and -X pilot
  bool is_diagonal_;
  Buffer<double> dense_;
  Lists group_columns_;
  std::vector<Index> group_starts_;
  std::vector<int32_t> place_, probe_of_;  // by column while a group is read, and by slot and row
};

struct ResidualDeterminant {
  double log_det;  // of R, or infinity if that is not positive definite
  double cancelled;
};

// Fills the products of the whitened rows. `products` must have a spare column.
ResidualDeterminant refill(const Context& context, const Design& design, const ResidualEquations& equations,
                           const Residual::At& at, const PilotedResponse& y, Products& products,
                           ResponseProducts& response);

// Makes them those of residuals with a multiple of the covariance. The leaf must be empty.
void widen_residuals(double multiple, Products& products, ResponseProducts& response);

// The multiply-adds of one pass over the rows with so many more columns.
double pass_work(const Design& design, const ResidualEquations& equations, const Residual& residual,
                 Index num_more);

}  // namespace lmmcore
