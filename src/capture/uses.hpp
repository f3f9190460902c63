// Which statements a scope ran, how often and for how long, for cachematic.statements.
#pragma once

#include "pg/array.hpp"
#include "pg/channel.hpp"

namespace cachematic::capture {

class Uses {
 public:
  void open(MemoryContext memory);
  // Gives the statement's number in this scope, or 0 past the limit.
  uint16 add_call(const QueryDesc* query);
  void add_time(uint16 use, protocol::Instant duration);
  // As one run of bytes. Texts that the channel's invalidator has are left out.
  void write(pg::Buffer& out, pg::Channel* channel) const;

 private:
  struct Use {
    protocol::Use counts;
    std::string_view text;  // as it was sent
  };

  MemoryContext memory_;
  pg::Array<Use> uses_;
};

// The text of the statement alone, where the client sent several in one string. Empty if it is not known.
std::string_view text_of(const QueryDesc* query);

}  // namespace cachematic::capture
