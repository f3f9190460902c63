// The session's stack of open scopes.
#pragma once

#include "capture/record.hpp"
#include "capture/uses.hpp"
#include "pg/shared.hpp"

namespace cachematic::capture {

constexpr int kMaxScopeDepth = 128;

struct Scope {
  Scope* outer;
  MemoryContext memory;
  uint64 serial;
  int depth;
  int opened_at_level;         // of the (sub)transaction whose rollback closes it, or 0
  std::string_view key, name;  // in UTF-8; with no key, the scope is a trial that the invalidator never hears of
  protocol::Instant began, expires;

  protocol::Refusal refusal;
  const char* reason;
  bool judged;  // by the invalidator, which has then dropped the key itself if need be

  // The invalidator at the beginning, and how far it had come.
  dsm_handle channel;
  protocol::Ticket confirmed;
  uint64 settled;
  bool beside_prepared;

  bool recheck;                  // statements record how to be run again
  bool in_checker;               // this scope is such a run
  std::optional<uint64> result;  // then, the hash of its last statement's rows
  bool irreproducible;           // it read state that a checker cannot copy
  bool read_custom_setting;
  bool ran_volatile;
  uint32 statements;
  List* cursors;           // names, of those declared in it
  List* older_stores;      // portals that held their rows when it began
  const char* ttl_reason;  // why it would be refused without a ttl, if it would
  Uses uses;
  Record record;

  bool refused() const { return refusal != protocol::Refusal::kNone; }
  // The first reason stands.
  void refuse(protocol::Refusal why, const char* text);
  void statement_failed();
  // For a read that only a ttl can bound.
  void need_ttl(const char* what);
};

// The innermost scope, or null. The one test that hooks make outside a scope.
extern Scope* current_scope;

// The innermost scope unless it is already refused, when there is nothing left to record.
inline Scope* recording_scope() {
  return unlikely(current_scope != nullptr) && !current_scope->refused() ? current_scope : nullptr;
}

// By serial, as a scope that was closed has been freed.
inline bool is_innermost(uint64 serial) {
  return current_scope != nullptr && current_scope->serial == serial;
}

Scope& begin_scope(std::string_view key, std::string_view name, protocol::Instant ttl);
// These two need an open scope.
bool end_scope();
void abort_scope();
// Closes a trial, with no effect on the scopes around it.
void discard_scope();
void abort_all_scopes();
void depend_on(std::string_view key);
const char* last_refusal();

// Adds the statements that are still open to the scope's record.
void finish_recording(Scope& scope);

// Called before a ROLLBACK statement, to tell it from an error.
void expect_rollback();

}  // namespace cachematic::capture
