// Disjoint sets of the numbers from 0, each named by its least member.
#pragma once

#include "linalg/lists.h"

namespace lmmcore {

class DisjointSets {
 public:
  explicit DisjointSets(Index count) : parent_(count) { std::iota(parent_.begin(), parent_.end(), 0); }
  int32_t find(int32_t member) {
    while (parent_[member] != member) member = parent_[member] = parent_[parent_[member]];
    return member;
  }
  void join(int32_t a, int32_t b) {
    a = find(a), b = find(b);
    parent_[std::max(a, b)] = std::min(a, b);
  }
  // Numbers the sets in the order of their names, and returns how many there are.
  int number(std::vector<int32_t>& set_of) {
    set_of.resize(parent_.size());
    int count = 0;
    for (int32_t i = 0; i < count_of(parent_); ++i) set_of[i] = find(i) == i ? count++ : set_of[find(i)];
    return count;
  }

 private:
  std::vector<int32_t> parent_;
};

}  // namespace lmmcore
