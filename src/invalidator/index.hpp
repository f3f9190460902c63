// An index finds the reads of a table that a row may belong to. Templates that test the same expression share one.
#pragma once

#include "core/bloom_tree.hpp"
#include "core/postings.hpp"
#include "invalidator/read.hpp"
// The server's headers go last.
#include "invalidator/evaluator.hpp"

namespace cachematic::invalidator {

using Candidates = core::Vector<Read*>;

// What makes two indexes the same.
struct IndexKey {
  enum Kind : Oid { kEverything, kHashes, kGrams, kElements, kJsonLeaves, kJsonKeys, kRange };
  Kind kind;
  List* expressions;  // for kHashes, calls of hash functions, which are combined
  Oid collation;
  // kElements: the hash function. kRange: those that compare a row's value with an end, and two ends; and the ends'
  // type. kEverything: a hash of the columns used, so that an update of others finds nothing.
  std::array<Oid, 3> parts;

  char* encode() const;
};

inline uint32 combine(uint32 hashes, uint32 next) {
  return hashes * 0x9E3779B1U + next;
}

// Reads by hash or Bloom filter.
class HashedReads {
 public:
  void add(uint32 hash, Read* read) { postings_.add(hash, read); }
  void remove(uint32 hash, Read* read) { postings_.remove(hash, read); }
  // Under each of the set's keys, or as a filter.
  void add(core::KeySet keys, Read* read);
  void remove(core::KeySet keys, Read* read);
  std::size_t count(uint32 hash) const { return postings_.count(hash); }
  void find(uint32 hash, Candidates& found) const;
  void find_all(Candidates& found) const;

 private:
  core::Postings<Read> postings_;
  core::BloomTree<Read> filters_;
};

class Index : public core::Metered {
 public:
  // May throw pg::Error.
  static std::unique_ptr<Index> make(const IndexKey& key);
  Index(const Index&) = delete;
  Index& operator=(const Index&) = delete;
  virtual ~Index() = default;

  virtual void add(Read* read, Posting posting) = 0;
  virtual void remove(Read* read, Posting posting) = 0;
  virtual std::size_t count(uint32 /*hash*/) const { return 0; }
  // A row that lacks a column, or on which an expression fails, may belong to any read here. Resets the
  // evaluator's memory.
  void find(const Row& row, Evaluator& evaluator, Candidates& found);

  const List* columns() const { return columns_; }

  core::String signature;
  std::uint32_t number = 0;
  std::size_t templates = 0;
  std::size_t postings = 0;
  ColumnMask used = 0;       // by the templates that have used it
  bool on_identity = false;  // it can look up an old row of which only the identity is known

 protected:
  explicit Index(const IndexKey& key);
  // Inside Evaluator::attempt().
  virtual void probe(TupleTableSlot* row, Evaluator& evaluator, Candidates& found) = 0;
  virtual void find_all(Candidates& found) const = 0;

  OwnedMemory memory_;
  pg::Array<Expression> expressions_;

 private:
  List* columns_ = NIL;
};

}  // namespace cachematic::invalidator
