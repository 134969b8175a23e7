// An order of elimination that keeps the fill low.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/context.h"

namespace lmmcore {

// An undirected graph; each edge is listed from both ends.
struct Graph {
  std::vector<int64_t> start{0};
  std::vector<int32_t> neighbours;
};

// Of the first `count` nodes, by minimum degree. The others are left out.
std::vector<int> minimum_degree_order(const Context& context, const Graph& graph, int count);

}  // namespace lmmcore
