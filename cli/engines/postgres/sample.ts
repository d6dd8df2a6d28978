/** The blueprint of `--demo`. */
export const SAMPLE_SCHEMA = `
CREATE TABLE products (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  name text NOT NULL,
  price numeric(10, 2) NOT NULL CHECK (price >= 0)
);
CREATE TABLE orders (
  id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
  product_id bigint NOT NULL REFERENCES products,
  quantity integer NOT NULL CHECK (quantity > 0),
  created_at timestamptz NOT NULL DEFAULT now()
);`;

/** Takes the names of products. */
export const SAMPLE_ROWS = `
WITH added AS (
  INSERT INTO products (name, price)
  SELECT name, length(name) * 4 + 0.5 FROM unnest($1::text[]) AS name
  RETURNING id
)
INSERT INTO orders (product_id, quantity) SELECT id, id + 1 FROM added`;
