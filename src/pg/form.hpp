// A template as it crosses from a backend to the invalidator: a table, columns, and tests with numbered arguments.
// A row belongs to a read if it passes every test. A test with an unknown argument passes every row.
#pragma once

#include "pg/nodes.hpp"

extern "C" {
#include <utils/relcache.h>
}

namespace cachematic::pg {

// What must agree between a template and a decoded row before one is used on the other.
struct Layout {
  uint32 signature;
  bool full_rows;
  List* identity;  // of int: the columns that decoding gives of an old row, unless it gives all

  static Layout of(Relation table);
};

// Expressions name the table's columns as Vars of relation 1, and arguments as PARAM_EXEC Params.
struct Form {
  Oid table;
  Layout layout;
  bool any_update;  // it reads ctid or xmin, which every update changes
  List* columns;    // of int: all that the read uses
  List* outputs;    // of int: those that matter even if a row passes the conditions before and after
  List* arguments;  // of Param, by number
  List* conditions;
  List* key_tests;  // of KeyTest::node()
  List* bounds;     // of List of BoundKey::node(): the row must not sort after the arguments

  char* encode() const;
  static Form decode(const char* text);
};

// The hash of an expression must be in a core::KeySet.
struct KeyTest {
  FuncExpr* hash;
  Param* set;

  List* node() const { return list_of({hash, set}); }
  static KeyTest of(const List* node) { return {nth<FuncExpr>(node, 0), nth<Param>(node, 1)}; }
};

struct BoundKey {
  Node* expression;
  SortGroupClause* order;
  Param* last;  // its collation is the sort's

  List* node() const { return list_of({expression, order, last}); }
  static BoundKey of(const List* node) {
    return {nth<Node>(node, 0), nth<SortGroupClause>(node, 1), nth<Param>(node, 2)};
  }
};

// As nodeToString(), but the same wherever in a query the nodes stood.
char* encode_tree(const void* tree);

FuncExpr* make_hash_call(Oid function, Node* argument, Oid collation);

}  // namespace cachematic::pg
