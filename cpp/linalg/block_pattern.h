// The pattern of a symmetric block matrix and of its Cholesky factor: sparse columns, then a dense tail.
//
//     x
//     . x            A node is a diagonal block. It stores one panel: its own square, and below it
//     x . x          the rows of the nodes that it touches in the factor. Nested factors are all
//     . x . X        sparse and have no fill; crossed ones go to the tail. The last nodes given to
//     x x x X X      `analyse` as pinned keep their order and are always in the tail.
#pragma once

#include <cstdint>
#include <vector>

#include "linalg/context.h"
#include "linalg/lists.h"
#include "linalg/ordering.h"
#include "linalg/supernodes.h"
#include "linalg/types.h"

namespace lmmcore {

struct BlockPattern {
  struct Node {
    int first, size;  // its columns
    int kind;         // the caller's label
    int height;       // rows in its panel
    int64_t rows;     // where they start in `rows`
  };
  // A supernode has `count` rows among some later columns, from `place` in its rows below.
  struct Entry {
    int32_t supernode, place, count;
  };

  int order = 0;
  int tail = 0;        // the first column of the dense tail
  bool scalar = true;  // every node has one column
  std::vector<Node> nodes;
  std::vector<int32_t> node_of;  // by column
  std::vector<int32_t> rows;
  double work = 0;  // multiply-adds of one factorisation, at dense speed

  // For BlockCholesky: the sparse columns as supernodes.
  std::vector<Supernode> supernodes;
  std::vector<int32_t> supernode_of;  // by sparse column
  ListsOf<Entry> entries;             // left of each supernode, then of each strip of the tail
  Schedule schedule;
  int64_t panels_size = 0;   // of all the supernodes
  double tail_incoming = 0;  // the work of their updates of the tail

  int tail_order() const { return order - tail; }
  int num_strips() const { return (tail_order() + kTailStrip - 1) / kTailStrip; }
};

struct NodeSpec {
  int size, kind;
};

// Orders the nodes to keep the fill low and chooses the tail from the predicted cost. The graph
// covers the first nodes, the others touch everything; an empty graph makes the whole matrix dense.
// first_column receives each node's place.
BlockPattern analyse(const Context& context, const std::vector<NodeSpec>& nodes, int num_pinned,
                     const Graph& graph, std::vector<int32_t>& first_column);

}  // namespace lmmcore
