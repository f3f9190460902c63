"""TPC-C's five transactions on a small schema, with the two that only read made frequent."""

import contextlib
import random
from typing import Any, Iterator, Sequence

from .workload import Operation, Trigger, Workload, zipf

WAREHOUSES, DISTRICTS, CUSTOMERS, ITEMS = 2, 10, 60, 5000
LOW_STOCK = 20  # The highest threshold that stock_level is asked for.
MIX = {"order_status": 60, "stock_level": 20, "new_order": 9, "payment": 9, "delivery": 2}
SCHEMA = f"""
    SELECT setseed(0);
    CREATE TABLE warehouse AS SELECT w, 0::bigint AS ytd FROM generate_series(1, {WAREHOUSES}) w;
    CREATE TABLE district AS SELECT w, d, 0::bigint AS ytd, {CUSTOMERS} + 1 AS next_order
      FROM warehouse, generate_series(1, {DISTRICTS}) d;
    CREATE TABLE customer AS SELECT w, d, c, md5(c::text) AS name, 0 AS balance, 0 AS payments
      FROM district, generate_series(1, {CUSTOMERS}) c;
    CREATE TABLE item AS SELECT i, (100 + random() * 9900)::int AS price FROM generate_series(1, {ITEMS}) i;
    CREATE TABLE stock AS SELECT w, i, (10 + random() * 90)::int AS quantity, 0 AS ytd FROM warehouse, item;
    CREATE TABLE orders AS SELECT w, d, c AS o, c, CASE WHEN c <= {CUSTOMERS} * 0.7 THEN 1 END AS carrier FROM customer;
    CREATE TABLE new_order AS SELECT w, d, o FROM orders WHERE carrier IS NULL;
    CREATE TABLE order_line AS SELECT w, d, o, n, (1 + random() * ({ITEMS} - 1))::int AS i, 5 AS quantity,
      (random() * 9999)::int AS amount, carrier IS NOT NULL AS delivered FROM orders, generate_series(1, 10) n;
    CREATE TABLE history (id serial PRIMARY KEY, w int, d int, c int, amount int);
    ALTER TABLE warehouse ADD PRIMARY KEY (w);
    ALTER TABLE district ADD PRIMARY KEY (w, d);
    ALTER TABLE customer ADD PRIMARY KEY (w, d, c);
    ALTER TABLE item ADD PRIMARY KEY (i);
    ALTER TABLE stock ADD PRIMARY KEY (w, i);
    ALTER TABLE orders ADD PRIMARY KEY (w, d, o);
    ALTER TABLE new_order ADD PRIMARY KEY (w, d, o);
    ALTER TABLE order_line ADD PRIMARY KEY (w, d, o, n);
    CREATE INDEX ON orders (w, d, c, o)"""
STATUS_TAG = "concat_ws(':', 'order_status', NEW.w, NEW.d, NEW.c)"


class Tpcc(Workload):
    name = "TPC-C-like"
    tables = {"order_status": ["customer", "orders", "order_line"], "stock_level": ["district", "order_line", "stock"],
              "new_order": ["district", "orders", "new_order", "order_line", "stock"],
              "payment": ["warehouse", "district", "customer", "history"],
              "delivery": ["new_order", "orders", "order_line", "customer"]}
    triggers = [Trigger("customer", "UPDATE", f"ARRAY[{STATUS_TAG}]"),
                Trigger("orders", "INSERT", f"ARRAY[{STATUS_TAG}, concat_ws(':', 'district', NEW.w, NEW.d)]"),
                Trigger("stock", "UPDATE",
                        f"CASE WHEN least(OLD.quantity, NEW.quantity) < {LOW_STOCK} THEN ARRAY['low:' || NEW.w] END")]

    def load(self) -> None:
        self.sql(SCHEMA)

    def operations(self, count: int) -> list[Operation]:
        pick = random.Random(1)
        customer = zipf(pick, WAREHOUSES * DISTRICTS * CUSTOMERS)

        def operation(name: str) -> Operation:
            district, c = divmod(customer(), CUSTOMERS)
            w, d, c = district // DISTRICTS + 1, district % DISTRICTS + 1, c + 1
            items = sorted(pick.sample(range(1, ITEMS + 1), pick.randint(5, 15)))
            arguments = {"order_status": (w, d, c), "stock_level": (w, d, pick.randint(10, LOW_STOCK)),
                         "new_order": (w, d, c, items, pick.randint(1, 10)),
                         "payment": (w, d, c, pick.randint(100, 5000)), "delivery": (w, pick.randint(1, 10))}
            return Operation(name, arguments[name], name not in ("order_status", "stock_level"))

        return [operation(name) for name in pick.choices(list(MIX), list(MIX.values()), k=count)]

    def tags(self, read: Operation, value: Any) -> Sequence[str]:
        w, d, _ = read.arguments
        return [f"district:{w}:{d}", f"low:{w}"] if read.name == "stock_level" else ()

    def order_status(self, w: int, d: int, c: int) -> Any:
        customer = self.sql("SELECT name, balance FROM customer WHERE w = %s AND d = %s AND c = %s", w, d, c)
        order = self.sql("SELECT o, carrier FROM orders WHERE w = %s AND d = %s AND c = %s ORDER BY o DESC LIMIT 1",
                         w, d, c)
        lines = self.sql("SELECT i, quantity, amount, delivered FROM order_line WHERE w = %s AND d = %s AND o = %s "
                         "ORDER BY n", w, d, order[0][0])
        return customer + order + lines

    def stock_level(self, w: int, d: int, threshold: int) -> Any:
        (next_order,), = self.sql("SELECT next_order FROM district WHERE w = %s AND d = %s", w, d)
        return self.sql("""
            SELECT count(DISTINCT i) FROM order_line l JOIN stock s USING (w, i)
            WHERE w = %s AND d = %s AND o >= %s AND o < %s AND s.quantity < %s""",
                        w, d, next_order - 20, next_order, threshold)

    def new_order(self, w: int, d: int, c: int, items: list[int], quantity: int) -> list[str]:
        with self._transaction():
            (o,), = self.sql("UPDATE district SET next_order = next_order + 1 WHERE w = %s AND d = %s "
                             "RETURNING next_order - 1", w, d)
            self.sql("INSERT INTO orders VALUES (%s, %s, %s, %s)", w, d, o, c)
            self.sql("INSERT INTO new_order VALUES (%s, %s, %s)", w, d, o)
            before = self.sql("SELECT quantity FROM stock WHERE w = %s AND i = ANY (%s) ORDER BY i FOR UPDATE",
                              w, items)
            after = self.sql("""
                UPDATE stock SET quantity = quantity - %s + CASE WHEN quantity < %s + 10 THEN 91 ELSE 0 END,
                  ytd = ytd + %s
                WHERE w = %s AND i = ANY (%s) RETURNING quantity""", quantity, quantity, quantity, w, items)
            self.sql("""
                INSERT INTO order_line SELECT %s, %s, %s, row_number() OVER (ORDER BY i), i, %s, %s * price, false
                FROM item WHERE i = ANY (%s)""", w, d, o, quantity, quantity, items)
        return [f"order_status:{w}:{d}:{c}", f"district:{w}:{d}"] + [f"low:{w}"] * (min(before + after)[0] < LOW_STOCK)

    def payment(self, w: int, d: int, c: int, amount: int) -> list[str]:
        with self._transaction():
            self.sql("UPDATE warehouse SET ytd = ytd + %s WHERE w = %s", amount, w)
            self.sql("UPDATE district SET ytd = ytd + %s WHERE w = %s AND d = %s", amount, w, d)
            self.sql("UPDATE customer SET balance = balance - %s, payments = payments + 1 "
                     "WHERE w = %s AND d = %s AND c = %s", amount, w, d, c)
            self.sql("INSERT INTO history (w, d, c, amount) VALUES (%s, %s, %s, %s)", w, d, c, amount)
        return [f"order_status:{w}:{d}:{c}"]

    def delivery(self, w: int, carrier: int) -> list[str]:
        touched = []
        with self._transaction():
            for d in range(1, DISTRICTS + 1):
                for o, in self.sql("DELETE FROM new_order WHERE w = %s AND d = %s AND o = "
                                   "(SELECT min(o) FROM new_order WHERE w = %s AND d = %s) RETURNING o", w, d, w, d):
                    (c,), = self.sql("UPDATE orders SET carrier = %s WHERE w = %s AND d = %s AND o = %s RETURNING c",
                                     carrier, w, d, o)
                    lines = self.sql("UPDATE order_line SET delivered = true WHERE w = %s AND d = %s AND o = %s "
                                     "RETURNING amount", w, d, o)
                    self.sql("UPDATE customer SET balance = balance + %s WHERE w = %s AND d = %s AND c = %s",
                             sum(amount for amount, in lines), w, d, c)
                    touched.append(f"order_status:{w}:{d}:{c}")
        return touched

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        """An error ends the benchmark, so there is nothing to roll back for."""
        self.sql("BEGIN")
        yield
        self.sql("COMMIT")
