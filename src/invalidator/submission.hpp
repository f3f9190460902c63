// A scope's message, taken apart and with its templates compiled, but not yet part of any entry.
#pragma once

#include "invalidator/recent.hpp"
#include "invalidator/store.hpp"

namespace cachematic::invalidator {

// It points into the message. Needs the Evaluator's session, and must end before the store is flushed.
class Submission {
 public:
  struct PendingRead {
    OwnedRead read;
    Xids snapshot;
    std::uint32_t statement;
  };
  struct PendingStatement {
    protocol::StatementHead head;
    std::string_view context, text, parameters;
  };
  struct Inner {
    protocol::Ticket ticket;
    std::string_view key;
  };

  // Reads as far as the uses.
  explicit Submission(protocol::Reader message);
  Submission(const Submission&) = delete;
  Submission& operator=(const Submission&) = delete;
  ~Submission();

  // Reads the rest. False if a template does not compile.
  bool prepare(Templates& templates, Evaluator& evaluator);

  protocol::ScopeHead head;
  std::string_view key, name, uses;
  core::Vector<std::uint32_t> use_numbers{0};  // in the statistics; to be set before prepare()
  Xids beginning;
  core::Vector<protocol::Token> tokens;
  core::Vector<Template*> forms;
  core::Vector<PendingRead> reads;
  core::Vector<PendingStatement> statements;
  core::Vector<Inner> inners;

 private:
  protocol::Reader rest_;
  Templates* templates_ = nullptr;
};

}  // namespace cachematic::invalidator
