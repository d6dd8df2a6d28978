-- A double-entry ledger. Amounts are in the currency's smallest unit.
CREATE TABLE customers (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  email varchar(255) NOT NULL UNIQUE,
  legal_name varchar(255) NOT NULL,
  kyc_status enum('pending', 'verified', 'rejected') NOT NULL DEFAULT 'pending',
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
);

CREATE TABLE accounts (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  -- Null for the business's own accounts.
  customer_id bigint,
  name varchar(255) NOT NULL,
  kind enum('asset', 'liability', 'equity', 'revenue', 'expense') NOT NULL,
  currency char(3) NOT NULL CHECK (regexp_like(currency, '^[A-Z]{3}$', 'c')),
  closed_at datetime(6),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  FOREIGN KEY (customer_id) REFERENCES customers (id)
);

CREATE TABLE transactions (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  idempotency_key varchar(255) COLLATE utf8mb4_bin NOT NULL UNIQUE,
  description varchar(1000) NOT NULL DEFAULT '',
  reverses_id bigint UNIQUE,
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  FOREIGN KEY (reverses_id) REFERENCES transactions (id)
);

CREATE TABLE ledger_entries (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  transaction_id bigint NOT NULL,
  account_id bigint NOT NULL,
  -- Debits are positive, credits negative.
  amount bigint NOT NULL CHECK (amount <> 0),
  FOREIGN KEY (transaction_id) REFERENCES transactions (id),
  FOREIGN KEY (account_id) REFERENCES accounts (id)
);

CREATE TRIGGER ledger_entries_no_update BEFORE UPDATE ON ledger_entries FOR EACH ROW
  SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'Ledger entries never change; post a reversing transaction.';

CREATE TRIGGER ledger_entries_no_delete BEFORE DELETE ON ledger_entries FOR EACH ROW
  SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'Ledger entries never change; post a reversing transaction.';

CREATE VIEW account_balances AS
  SELECT accounts.id AS account_id, accounts.currency, coalesce(sum(entry.amount), 0) AS balance
  FROM accounts LEFT JOIN ledger_entries entry ON entry.account_id = accounts.id
  GROUP BY accounts.id, accounts.currency;

-- MySQL has no checks that wait for the commit. Look for your transaction here before you commit it.
CREATE VIEW unbalanced_transactions AS
  SELECT entry.transaction_id, accounts.currency, sum(entry.amount) AS excess
  FROM ledger_entries entry JOIN accounts ON accounts.id = entry.account_id
  GROUP BY entry.transaction_id, accounts.currency HAVING sum(entry.amount) <> 0;
