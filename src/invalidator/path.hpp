// The ways in which a template's reads can be indexed, and the choice of one for each read.
#pragma once

#include "invalidator/index.hpp"

namespace cachematic::invalidator {

struct Path {
  enum Kind : std::uint8_t {
    kBestOf,  // any one part will do: the parts of an AND
    kAllOf,   // each part is needed: the arms of an OR
    kEverything,
    kEqual,         // operands: hashes, as many as the index has
    kNull,          // no operand
    kAnyElement,    // operand: an array, under each of whose elements the read is posted
    kOneElement,    // likewise, under one
    kKeySet,        // argument
    kRange,         // operands: the lower and upper end; one that is absent has no state
    kPrefix,        // operand: a text
    kLikePrefix,    // operand: a pattern
    kLikeGram,      // likewise
    kJsonContains,  // operand: a jsonb value
    kJsonKey,       // operand: a text
    kBound,         // argument; parts: the range, and the path for nulls
  };

  Kind kind;
  int handicap;  // added to its cost: how many reads of no use we expect a row to bring
  pg::Array<Path*> parts;
  IndexKey key;
  Index* index;  // set by the table, for each path that has a key
  pg::Array<Expression> operands;
  int argument;
  bool descending, nulls_first;
  FmgrInfo* function;   // hashes an element, or compares two ends
  Oid collation;        // for hashing an element
  pg::Storage storage;  // of an end

  bool has_key() const { return kind != kBestOf && kind != kAllOf && kind != kBound; }
};

// paths.cpp. In the current context; may raise an ERROR. The last part of the result is kEverything.
Path* plan_paths(const pg::Form& form);

// placement.cpp. Chooses the postings for the read whose arguments are bound, and which begin at `values`. It appends
// the ends of intervals to `bytes`, a copy of the values. Inside Evaluator::attempt().
pg::Array<Posting> place(const Path& path, Evaluator& evaluator, const char* values, pg::Buffer& bytes);

}  // namespace cachematic::invalidator
