// What a checker needs to run a statement again as its reader did, and to tell whether the result is the same.
#pragma once

#include "capture/workspace.hpp"

namespace cachematic::capture {

struct ResultHash {
  bool usable;  // false if it is not wanted, or the result is too large to be worth it
  bool ordered;
  uint64 value;
  std::size_t bytes;

  // The query's digest goes in, as its text can come to mean something else: 'today' is a constant.
  void open(uint64 query_digest, bool sorted);
  void add(Workspace& work, TupleTableSlot* row, const List* targets);
};

// Does nothing if the statement cannot be run again.
void add_statement(Scope& scope, const QueryDesc* query, const protocol::StatementHead& head);

// The reader's role and settings.
void write_context(pg::Buffer& out);
uint64 context_digest();
// Whether timezone_abbreviations may be other than the server's.
bool has_own_zone_abbreviations();

// For a checker, inside a transaction that it will roll back.
enum class Likeness : std::uint8_t {
  kSame,
  kMoreCustomSettings,  // this process has ones that the reader lacked, and can never be rid of them
  kDifferent,
};
Likeness assume_context(std::string_view context);
ParamListInfo read_parameters(std::string_view parameters);

}  // namespace cachematic::capture
