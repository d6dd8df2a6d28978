-- A publication with threaded comments and full-text search.
CREATE TABLE authors (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  email varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL,
  bio text,
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6)
);

CREATE TABLE posts (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  author_id bigint NOT NULL,
  slug varchar(255) NOT NULL UNIQUE,
  title varchar(255) NOT NULL,
  body mediumtext NOT NULL DEFAULT (''),
  status enum('draft', 'published', 'archived') NOT NULL DEFAULT 'draft',
  published_at datetime(6),
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  CHECK (status <> 'published' OR published_at IS NOT NULL),
  KEY posts_published (status, published_at DESC),
  FULLTEXT KEY posts_search (title, body),
  FOREIGN KEY (author_id) REFERENCES authors (id)
);

CREATE TABLE tags (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  slug varchar(255) NOT NULL UNIQUE,
  name varchar(255) NOT NULL
);

CREATE TABLE post_tags (
  post_id bigint NOT NULL,
  tag_id bigint NOT NULL,
  PRIMARY KEY (post_id, tag_id),
  FOREIGN KEY (post_id) REFERENCES posts (id) ON DELETE CASCADE,
  FOREIGN KEY (tag_id) REFERENCES tags (id) ON DELETE CASCADE
);

CREATE TABLE comments (
  id bigint NOT NULL AUTO_INCREMENT PRIMARY KEY,
  post_id bigint NOT NULL,
  parent_id bigint,
  author_name varchar(255) NOT NULL,
  author_email varchar(255),
  body text NOT NULL,
  status enum('pending', 'approved', 'spam') NOT NULL DEFAULT 'pending',
  created_at datetime(6) NOT NULL DEFAULT CURRENT_TIMESTAMP(6),
  KEY comments_of_post (post_id, created_at),
  FOREIGN KEY (post_id) REFERENCES posts (id) ON DELETE CASCADE,
  -- InnoDB cascades through 15 levels at most, so replies outlive what they answer.
  FOREIGN KEY (parent_id) REFERENCES comments (id) ON DELETE SET NULL
);
