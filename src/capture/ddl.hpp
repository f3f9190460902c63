// What each utility statement can change, beyond what the object access hook reports.
#pragma once

#include "pg/nodes.hpp"

namespace cachematic::capture {

enum class Effect : std::uint8_t {
  kNone,          // it only reads, or runs other statements, or concerns the session
  kHousekeeping,  // it may write, and rebuild objects, but changes no answer other than by rows
  kReported,      // the object access hook, with notice_statement(), says what it changed
  kUnknown,
};

Effect effect_of(Node* statement);

// Call it before the statement runs and after: only then is its name sure to mean the object that it changed, but one
// that commits part-way needs a notice before that.
void notice_statement(Node* statement, bool has_run);

}  // namespace cachematic::capture
