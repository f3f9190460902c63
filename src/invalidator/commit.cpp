#include "invalidator/commit.hpp"

#include "pg/array.hpp"

extern "C" {
#include <utils/rel.h>
}

namespace cachematic::invalidator {

namespace {

struct alignas(MAXIMUM_ALIGNOF) RowHead {
  std::uint32_t table;
  Operation operation;
  std::uint32_t old_size, new_size;
};

}  // namespace

Shape::Shape(Relation table) {
  memory.fill([&] {
    layout = pg::Layout::of(table);
    // With its constraints, which hold the values of columns that were added after a row was written.
    columns = CreateTupleDescCopyConstr(RelationGetDescr(table));
    for (const int n : {0, 1}) {
      slots[n] = MakeSingleTupleTableSlot(columns, &TTSOpsVirtual);
      known[n] = pg::make<bool>(columns->natts);
    }
  });
}

void Commit::add_row(std::uint32_t table, Operation operation, HeapTuple old_row, HeapTuple new_row) {
  const RowHead head{table, operation, old_row != nullptr ? old_row->t_len : 0,
                     new_row != nullptr ? new_row->t_len : 0};
  const std::size_t start = rows_.size();
  rows_.resize(start + sizeof head + MAXALIGN(head.old_size) + MAXALIGN(head.new_size));
  char* at = rows_.data() + start;
  memcpy(at, &head, sizeof head);
  if (old_row != nullptr) memcpy(at + sizeof head, old_row->t_data, head.old_size);
  if (new_row != nullptr) memcpy(at + sizeof head + MAXALIGN(head.old_size), new_row->t_data, head.new_size);
}

RowChange Commit::row_at(std::size_t& offset) const {
  const auto head = protocol::load<RowHead>(rows_.data() + offset);
  offset += sizeof head;
  const auto next = [&](std::uint32_t size) {
    HeapTupleData row{};
    row.t_len = size;
    if (size != 0) row.t_data = reinterpret_cast<HeapTupleHeader>(const_cast<char*>(rows_.data() + offset));
    offset += MAXALIGN(size);
    return row;
  };
  return {head.table, head.operation, next(head.old_size), next(head.new_size)};
}

void Commit::discard_rows() {
  rows_ = {};
  rows_.shrink_to_fit();
  matched = 0;
  rows_kept_ = false;
}

std::size_t Commit::memory() const {
  constexpr std::size_t kOverhead = 96;  // malloc's, and the map by xid
  return sizeof *this + kOverhead + rows_.capacity() + tables.capacity() * sizeof(TableChanges) +
         tokens.capacity() * sizeof(protocol::Token) + keys.capacity();
}

}  // namespace cachematic::invalidator
