-- A shop. Amounts are in the currency's smallest unit.
CREATE TABLE customers (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  email varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  phone varchar(40),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
);

CREATE TABLE addresses (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  customer_id bigint NOT NULL,
  street varchar(255) NOT NULL,
  city varchar(255) NOT NULL,
  region varchar(255),
  postal_code varchar(20),
  country char(2) NOT NULL CHECK (regexp_like(country, '^[A-Z]{2}$', 'c')),
  FOREIGN KEY (customer_id) REFERENCES customers (id) ON DELETE CASCADE
);

CREATE TABLE categories (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  parent_id bigint,
  slug varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  FOREIGN KEY (parent_id) REFERENCES categories (id)
);

CREATE TABLE products (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  category_id bigint,
  sku varchar(100) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  description text,
  price_cents bigint NOT NULL CHECK (price_cents >= 0),
  stock int NOT NULL DEFAULT 0 CHECK (stock >= 0),
  is_active boolean NOT NULL DEFAULT true,
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  FOREIGN KEY (category_id) REFERENCES categories (id) ON DELETE SET NULL
);

CREATE TABLE orders (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  customer_id bigint NOT NULL,
  status enum('pending', 'paid', 'shipped', 'delivered', 'cancelled') NOT NULL DEFAULT 'pending',
  currency char(3) NOT NULL DEFAULT 'USD' CHECK (regexp_like(currency, '^[A-Z]{3}$', 'c')),
  -- A copy, so that editing an address does not rewrite past orders.
  shipping_address json,
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  KEY orders_of_customer (customer_id, created_at),
  FOREIGN KEY (customer_id) REFERENCES customers (id)
);

CREATE TABLE order_items (
  order_id bigint NOT NULL,
  product_id bigint NOT NULL,
  quantity int NOT NULL CHECK (quantity > 0),
  unit_price_cents bigint NOT NULL CHECK (unit_price_cents >= 0),
  total_cents bigint GENERATED ALWAYS AS (quantity * unit_price_cents) STORED,
  PRIMARY KEY (order_id, product_id),
  FOREIGN KEY (order_id) REFERENCES orders (id) ON DELETE CASCADE,
  FOREIGN KEY (product_id) REFERENCES products (id)
);

CREATE TABLE payments (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  order_id bigint NOT NULL,
  provider varchar(100) NOT NULL,
  provider_reference varchar(255) COLLATE utf8mb4_bin NOT NULL,
  amount_cents bigint NOT NULL CHECK (amount_cents > 0),
  status enum('pending', 'captured', 'failed', 'refunded') NOT NULL DEFAULT 'pending',
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  UNIQUE (provider, provider_reference),
  FOREIGN KEY (order_id) REFERENCES orders (id)
);
