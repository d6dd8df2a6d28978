-- One customer's account in a subscription product.
CREATE TABLE users (
  id char(36) NOT NULL DEFAULT (uuid()) PRIMARY KEY,
  email varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  password_hash varchar(255),
  last_login_at datetime(6),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
);

CREATE TABLE teams (
  id char(36) NOT NULL DEFAULT (uuid()) PRIMARY KEY,
  slug varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
);

CREATE TABLE memberships (
  team_id char(36) NOT NULL,
  user_id char(36) NOT NULL,
  role enum('owner', 'admin', 'member', 'viewer') NOT NULL DEFAULT 'member',
  PRIMARY KEY (team_id, user_id),
  FOREIGN KEY (team_id) REFERENCES teams (id) ON DELETE CASCADE,
  FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE CASCADE
);

CREATE TABLE invitations (
  id char(36) NOT NULL DEFAULT (uuid()) PRIMARY KEY,
  team_id char(36) NOT NULL,
  email varchar(255) NOT NULL,
  token_hash varchar(255) COLLATE utf8mb4_bin NOT NULL UNIQUE,
  expires_at datetime(6) NOT NULL DEFAULT (now(6) + INTERVAL 7 DAY),
  accepted_at datetime(6),
  FOREIGN KEY (team_id) REFERENCES teams (id) ON DELETE CASCADE
);

CREATE TABLE plans (
  id varchar(100) PRIMARY KEY,
  name varchar(255) NOT NULL,
  price_cents bigint NOT NULL CHECK (price_cents >= 0),
  billing_period enum('month', 'year') NOT NULL DEFAULT 'month',
  limits json NOT NULL DEFAULT ('{}')
);

CREATE TABLE subscriptions (
  id char(36) NOT NULL DEFAULT (uuid()) PRIMARY KEY,
  team_id char(36) NOT NULL,
  plan_id varchar(100) NOT NULL,
  status enum('trialing', 'active', 'past_due', 'cancelled') NOT NULL DEFAULT 'trialing',
  seats int NOT NULL DEFAULT 1 CHECK (seats > 0),
  renews_at datetime(6),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  -- A team has one subscription that is not cancelled. Nulls never collide.
  UNIQUE KEY subscriptions_current ((if(status = 'cancelled', NULL, team_id))),
  FOREIGN KEY (team_id) REFERENCES teams (id),
  FOREIGN KEY (plan_id) REFERENCES plans (id)
);

CREATE TABLE api_keys (
  id char(36) NOT NULL DEFAULT (uuid()) PRIMARY KEY,
  user_id char(36) NOT NULL,
  name varchar(255) NOT NULL,
  key_hash varchar(255) COLLATE utf8mb4_bin NOT NULL UNIQUE,
  revoked_at datetime(6),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE CASCADE
);

CREATE TABLE audit_events (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  user_id char(36),
  event varchar(255) NOT NULL,
  details json NOT NULL DEFAULT ('{}'),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  KEY audit_events_of_user (user_id, created_at),
  FOREIGN KEY (user_id) REFERENCES users (id) ON DELETE SET NULL
);
