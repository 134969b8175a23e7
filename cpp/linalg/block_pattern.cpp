#include "linalg/block_pattern.h"

#include <numeric>
#include <utility>

#include "linalg/elimination_plan.h"
#include "linalg/memory.h"

namespace lmmcore {
namespace {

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

// The elimination tree of the first `num_free` nodes in `order`. The rows below each are counted in time that
// does not grow with the fill (Gilbert, Ng and Peyton 1994). A row is a subtree of the tree. Its size is
// added at each of its entries and taken off where their paths meet, so sums over subtrees count it once.
std::vector<TreeNode> elimination_tree(const Graph& graph, const std::vector<int>& order,
                                       const std::vector<NodeSpec>& specs, int num_free) {
  if (num_free == 0) return {};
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
      heights[column] += specs[order[row]].size;
      heights[meeting] -= specs[order[row]].size;
      previous[row] = column;
    });
    ancestor[column] = parent[column];
    heights[parent[column]] += heights[column];
  }
  int border = 0;  // the columns outside the graph, which touch everything
  for (int node = count; node < count_of(specs); ++node) border += specs[node].size;
  std::vector<TreeNode> tree(num_free);
  for (int at = 0; at < num_free; ++at)
    tree[at] = {std::min(parent[at], num_free), specs[order[at]].size,
                static_cast<int>(heights[at]) + border};
  return tree;
}

// Needs the nodes' heights and where their rows will be.
void place_supernodes(BlockPattern& pattern, const std::vector<int64_t>& first_nodes) {
  pattern.supernodes.reserve(first_nodes.size() - 1);
  pattern.supernode_of.reserve(pattern.tail);
  for (int s = 0; s + 1 < count_of(first_nodes); ++s) {
    const auto& last = pattern.nodes[first_nodes[s + 1] - 1];
    const int first = pattern.nodes[first_nodes[s]].first, width = last.first + last.size - first;
    pattern.supernodes.push_back(
        {first, width, last.height - last.size, last.rows + last.size, pattern.panels_size});
    pattern.supernode_of.insert(pattern.supernode_of.end(), width, s);
    pattern.panels_size += int64_t{width} * pattern.supernodes.back().height();
  }
}

// Finds which supernodes update which columns, and so which of them can be factorised at the same time.
void link_supernodes(BlockPattern& pattern) {
  const int count = count_of(pattern.supernodes);
  const auto target_of = [&](int row) {
    return row < pattern.tail ? pattern.supernode_of[row] : count + (row - pattern.tail) / kTailStrip;
  };
  pattern.entries = sort_into_lists<BlockPattern::Entry>(count + pattern.num_strips(), [&](auto put) {
    for (int s = 0; s < count; ++s) {
      const int32_t* rows = pattern.rows.data() + pattern.supernodes[s].rows;
      for (int place = 0, end = 0; place < pattern.supernodes[s].below; place = end) {
        const int target = target_of(rows[place]);
        while (end < pattern.supernodes[s].below && target_of(rows[end]) == target) ++end;
        put(target, BlockPattern::Entry{s, place, end - place});
      }
    }
  });
  std::vector<int> parents(count, count);
  for (int target = 0; target < pattern.entries.size(); ++target) {
    double& incoming = target < count ? pattern.supernodes[target].incoming : pattern.tail_incoming;
    pattern.entries.for_each(target, [&](const BlockPattern::Entry& entry) {
      const Supernode& source = pattern.supernodes[entry.supernode];
      incoming +=
          update_work(source.width, entry.count * (source.below - entry.place - 0.5 * (entry.count - 1)));
      if (entry.place == 0) parents[entry.supernode] = std::min(target, count);
    });
  }
  pattern.schedule = Schedule(pattern.supernodes, parents);
}

}  // namespace

BlockPattern analyse(const Context& context, const std::vector<NodeSpec>& specs, int num_pinned,
                     const Graph& graph, std::vector<int32_t>& first_column) {
  const int count = count_of(specs), num_graph = count_of(graph.start) - 1;
  const int num_free = std::min(count - num_pinned, num_graph);
  std::vector<int> order = num_free > 0 ? minimum_degree_order(context, graph, num_free) : std::vector<int>();
  for (int node = num_free; node < count; ++node) order.push_back(node);

  int num_pinned_columns = 0;
  for (int node = num_free; node < count; ++node) num_pinned_columns += specs[node].size;
  const std::vector<TreeNode> tree = elimination_tree(graph, order, specs, num_free);
  const EliminationPlan plan = plan_elimination(tree, num_pinned_columns);
  const int num_sparse = count_of(plan.supernodes.items);
  const std::vector<int> by_degree(order.begin(), order.begin() + num_free);
  for (int place = 0; place < num_free; ++place)
    order[place] =
        by_degree[place < num_sparse ? plan.supernodes.items[place] : plan.tail[place - num_sparse]];

  BlockPattern pattern;
  pattern.work = plan.work;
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
  pattern.tail = start_of(num_sparse);

  // The tail's panels all point into one run of row numbers.
  int64_t size = pattern.tail_order();
  const double num_tail_entries = 0.5 * pattern.tail_order() * pattern.tail_order();
  double num_sparse_entries = 0;
  for (int place = 0; place < count; ++place) {
    auto& node = nodes[place];
    if (place < num_sparse) {
      node.height += tree[plan.supernodes.items[place]].below;
      node.rows = std::exchange(size, size + node.height);
      num_sparse_entries += node.size * (node.height - 0.5 * (node.size + 1));
    } else {
      node.height = pattern.order - node.first;
      node.rows = node.first - pattern.tail;
    }
  }
  place_supernodes(pattern, plan.supernodes.start);
  const double padding = static_cast<double>(pattern.panels_size) - num_sparse_entries;
  require_memory(
      kBytesPerEntry * (num_tail_entries + num_sparse_entries) + sizeof(double) * padding,
      [] { return "The equations for the effects"; }, "Use fewer effects, or fewer links between them.");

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
  if (num_sparse > 0) link_supernodes(pattern);
  return pattern;
}

}  // namespace lmmcore
