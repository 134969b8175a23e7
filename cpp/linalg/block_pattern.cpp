#include "linalg/block_pattern.h"

#include <Eigen/OrderingMethods>
#include <Eigen/SparseCore>
#include <numeric>
#include <utility>

#include "linalg/memory.h"

namespace lmmcore {
namespace {

// A multiply-add in a sparse column takes about as long as this many in the dense tail, and every
// stored entry of the tail is copied and scaled at about this cost.
constexpr double kSparseCost = 30, kEntryCost = 60;

std::vector<int> minimum_degree_order(const Graph& graph, int num_free) {
  Eigen::SparseMatrix<char, Eigen::ColMajor, int> lower(num_free, num_free);
  lower.reserve(static_cast<Index>(graph.neighbours.size() / 2) + num_free);
  std::vector<int> later;
  for (int node = 0; node < num_free; ++node) {
    later.assign(1, node);
    for (int64_t e = graph.start[node]; e < graph.start[node + 1]; ++e) {
      if (graph.neighbours[e] > node && graph.neighbours[e] < num_free) later.push_back(graph.neighbours[e]);
    }
    std::sort(later.begin(), later.end());
    lower.startVec(node);
    for (const int other : later) lower.insertBack(other, node) = 1;
  }
  lower.finalize();
  Eigen::PermutationMatrix<Eigen::Dynamic, Eigen::Dynamic, int> permutation;
  Eigen::AMDOrdering<int>()(lower.selfadjointView<Eigen::Lower>(), permutation);
  return {permutation.indices().data(), permutation.indices().data() + num_free};
}

// Calls visit(row, column) for the entries of the factor left of the diagonal, in columns before
// `limit`, row by row: each row is a walk up the elimination tree. Rows and columns are places in `order`.
template <class Visit>
void for_each_fill(const Context& context, const Graph& graph, const std::vector<int>& order, int limit,
                   Visit visit) {
  const int count = count_of(graph.start) - 1;
  std::vector<int> place(count), parent(count, -1), seen(count, -1);
  for (int i = 0; i < count; ++i) place[order[i]] = i;
  for (int row = 0; row < count; ++row) {
    if (row % 256 == 255) context.poll();
    for (int64_t e = graph.start[order[row]]; e < graph.start[order[row] + 1]; ++e) {
      for (int at = place[graph.neighbours[e]]; at < std::min(row, limit) && seen[at] != row;
           at = parent[at]) {
        seen[at] = row;
        if (parent[at] < 0) parent[at] = row;
        visit(row, at);
      }
    }
  }
}

// For each column of the factor, the summed sizes of the nodes below its diagonal, in time that does not
// grow with the fill (Gilbert, Ng and Peyton 1994). A row is a subtree of the elimination tree. Its size
// is added at each of its entries and taken off where their paths meet, so sums over subtrees count it once.
std::vector<int64_t> heights_below(const Graph& graph, const std::vector<int>& order,
                                   const std::vector<BlockPattern::Node>& nodes) {
  const int count = count_of(graph.start) - 1;  // also stands for the root above all trees
  std::vector<int> place(count), parent(count, count), ancestor(count, count);
  for (int i = 0; i < count; ++i) place[order[i]] = i;
  const auto for_each_neighbour = [&](int at, auto visit) {
    for (int64_t e = graph.start[order[at]]; e < graph.start[order[at] + 1]; ++e)
      visit(place[graph.neighbours[e]]);
  };
  for (int row = 0; row < count; ++row) {
    for_each_neighbour(row, [&](int at) {
      for (; at < row; at = std::exchange(ancestor[at], row)) {
        if (ancestor[at] == count) parent[at] = row;
      }
    });
  }

  // A subtree takes a run of the postorder, and its root comes last.
  std::vector<int> subtree(count + 1, 1), free_end(count + 1, count), postorder(count);
  for (int at = 0; at < count; ++at) subtree[parent[at]] += subtree[at];
  for (int at = count - 1; at >= 0; --at) {
    postorder[free_end[at] = free_end[parent[at]] - 1] = at;
    free_end[parent[at]] -= subtree[at];
  }

  std::vector<int64_t> heights(count + 1, 0);
  std::vector<int> previous(count, -1);  // by row: its last entry so far
  std::iota(ancestor.begin(), ancestor.end(), 0);
  ancestor.push_back(count);
  for (const int column : postorder) {
    for_each_neighbour(column, [&](int row) {
      if (row < column) return;
      // The first unfinished ancestor of the previous entry is where the paths meet.
      int meeting = previous[row] < 0 ? row : previous[row];
      while (ancestor[meeting] != meeting) meeting = ancestor[meeting] = ancestor[ancestor[meeting]];
      heights[column] += nodes[row].size;
      heights[meeting] -= nodes[row].size;
      previous[row] = column;
    });
    ancestor[column] = parent[column];
    heights[parent[column]] += heights[column];
  }
  return heights;
}

double tail_cost(double order) { return order * order * (order / 6 + kEntryCost / 2); }

}  // namespace

BlockPattern analyse(const Context& context, const std::vector<NodeSpec>& specs, int num_pinned,
                     const Graph& graph, std::vector<int32_t>& first_column) {
  const int count = count_of(specs), num_graph = count_of(graph.start) - 1;
  const int num_free = std::min(count - num_pinned, num_graph);
  std::vector<int> order = num_free > 0 ? minimum_degree_order(graph, num_free) : std::vector<int>();
  for (int node = num_free; node < count; ++node) order.push_back(node);

  BlockPattern pattern;
  first_column.resize(count);
  pattern.nodes.reserve(count);
  for (const int node : order) {
    first_column[node] = pattern.order;
    pattern.node_of.insert(pattern.node_of.end(), specs[node].size, count_of(pattern.nodes));
    pattern.nodes.push_back({pattern.order, specs[node].size, specs[node].kind, specs[node].size, 0});
    pattern.order += specs[node].size;
    pattern.scalar &= specs[node].size == 1;
  }
  auto& nodes = pattern.nodes;
  const auto start_of = [&](int place) { return place < count ? nodes[place].first : pattern.order; };
  const int border = start_of(num_graph);

  const std::vector<int64_t> below = heights_below(graph, order, nodes);
  int num_sparse = 0;
  pattern.work = tail_cost(pattern.order);
  double sparse_work = 0;
  for (int place = 0; place < num_free; ++place) {
    const double height = nodes[place].height += static_cast<int>(below[place]) + pattern.order - border;
    sparse_work += kSparseCost * nodes[place].size * height * height / 2;
    const double work = sparse_work + tail_cost(pattern.order - start_of(place + 1));
    if (work < pattern.work) pattern.work = work, num_sparse = place + 1;
  }
  pattern.tail = start_of(num_sparse);
  double num_entries = 0.5 * pattern.tail_order() * pattern.tail_order();
  for (int place = 0; place < num_sparse; ++place)
    num_entries += nodes[place].size * (nodes[place].height - 0.5 * (nodes[place].size + 1));
  require_memory(
      kBytesPerEntry * num_entries, [] { return "The equations for the effects"; }, "Use fewer effects.");

  // The tail's panels all point into one run of row numbers.
  int64_t size = pattern.tail_order();
  for (int place = 0; place < count; ++place) {
    auto& node = nodes[place];
    if (place >= num_sparse) node.height = pattern.order - node.first;
    node.rows = place < num_sparse ? std::exchange(size, size + node.height) : node.first - pattern.tail;
  }
  pattern.rows.resize(size);
  std::iota(pattern.rows.begin(), pattern.rows.begin() + pattern.tail_order(), pattern.tail);
  std::vector<int> filled(num_sparse, 0);
  const auto append = [&](int at, int first, int end) {
    for (int row = first; row < end; ++row) pattern.rows[nodes[at].rows + filled[at]++] = row;
  };
  for (int at = 0; at < num_sparse; ++at) append(at, start_of(at), start_of(at + 1));
  for_each_fill(context, graph, order, num_sparse,
                [&](int row, int at) { append(at, start_of(row), start_of(row + 1)); });
  for (int at = 0; at < num_sparse; ++at) append(at, border, pattern.order);

  pattern.entries = sort_into_lists<BlockPattern::Entry>(pattern.order, [&](auto put) {
    for (int column = 0; column < pattern.tail; ++column) {
      const auto& node = nodes[pattern.node_of[column]];
      for (int i = column - node.first + 1; i < node.height; ++i)
        put(pattern.rows[node.rows + i], BlockPattern::Entry{column, i});
    }
  });
  return pattern;
}

}  // namespace lmmcore
