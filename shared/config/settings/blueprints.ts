import { integer, list } from '../setting.js';

const MIGRATION_TABLES = [
  '_prisma_migrations',
  '__drizzle_migrations',
  'knex_migrations',
  'knex_migrations_lock',
  'kysely_migration',
  'kysely_migration_lock',
  'SequelizeMeta',
  'typeorm_metadata',
  // TypeORM's and Laravel's. An application may well have a table of that name too.
  'migrations:id+timestamp+name',
  'migrations:id+migration+batch',
  'pgmigrations',
  'schema_migrations',
  'ar_internal_metadata',
  'django_migrations',
  'alembic_version',
  'flyway_schema_history',
  'databasechangelog',
  'databasechangeloglock',
  'goose_db_version',
  '_sqlx_migrations',
  '__EFMigrationsHistory',
];

export const blueprintSettings = {
  migrationTables: list(
    MIGRATION_TABLES,
    "Migration tools' tables, whose rows ship with each version; name:a+b matches only a table with just those columns",
  ),
  deployConcurrency: integer(8, [1, 256], 'Tenants of one server that a node deploys to at once'),
  deployLockTimeoutMs: integer(500, [1, 600_000], "How long a deployment's statement waits for a lock on a tenant"),
  deployPatienceMs: integer(60_000, [0, 86_400_000], 'How long a deployment keeps trying a tenant that is busy'),
};
