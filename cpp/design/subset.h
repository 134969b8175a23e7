// A model's arrays on some of its rows, which may repeat.
#pragma once

#include <deque>
#include <map>

#include "design/spec.h"

namespace lmmcore {

class Subset {
 public:
  // `copy_of` is empty, or says for each row which copy of a cluster it is in. The residuals' groups, and
  // the terms that are `nested` in the clusters, then get new levels in each copy. A copy's rows are
  // consecutive.
  Subset(const DesignSpec& whole, std::vector<int32_t> rows, const std::vector<int32_t>& copy_of = {},
         const std::vector<bool>& nested = {});
  Subset(const Subset&) = delete;  // the spec points into it

  const DesignSpec& spec() const { return spec_; }
  const std::vector<int32_t>& rows() const { return rows_; }

  // Whether the rows can determine the residuals' parameters: each stratum has two rows, each covariate two
  // values, and each arm a group of two rows or, for "us", one with any two visits.
  bool determines_residuals() const;

  template <class T>
  std::vector<T> take(const T* column) const {
    std::vector<T> taken(rows_.size());
    for (std::size_t i = 0; i < rows_.size(); ++i) taken[i] = column[rows_[i]];
    return taken;
  }

 private:
  const double* keep(const double* column);
  void take_entries(TermSpec& term);

  std::vector<int32_t> rows_;
  DesignSpec spec_;
  std::map<const double*, std::vector<double>> numbers_;  // by source
  std::deque<std::vector<int32_t>> codes_;
  std::deque<std::vector<int64_t>> starts_;
  std::deque<std::vector<double>> entry_values_;
};

}  // namespace lmmcore
