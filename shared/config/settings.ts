import { choice, cidrList, integer, list, matching, secret, text, toggle } from './setting.js';

const PORTS: [number, number] = [1, 65535];
const HOST = /^[a-z0-9_.:-]+$/i;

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
  'mikro_orm_migrations',
  'SequelizeData',
  'adonis_schema',
  'payload_migrations',
  'doctrine_migration_versions',
  'phinxlog',
  'atlas_schema_revisions',
  'gorp_migrations',
  'bun_migrations',
  'bun_migration_locks',
  '__diesel_schema_migrations',
  'refinery_schema_history',
  'seaql_migrations',
  '_yoyo_migration',
  'yoyo_lock',
  'aerich',
  // Of graphile-worker, db-migrate, postgres-migrations, Postgrator, DbUp, FluentMigrator and Sequel.
  'migrations:id+ts+breaking',
  'migrations:id+name+run_on',
  'migrations:id+name+hash+executed_at',
  'schemaversion:version+name+md5+run_at',
  'schemaversions:schemaversionsid+scriptname+applied',
  'VersionInfo:Version+AppliedOn+Description',
  'schema_info:version',
];

/** The settings by subject, under the headings that the manual gives them. */
export const SETTING_GROUPS = {
  'The node': {
    dataDir: text('.tenantry', 'Embedded clusters, generated certificates and keys, local backups'),
    host: matching(HOST, 'an address or host name', '127.0.0.1', 'Listen address'),
    publicHost: matching(
      HOST,
      'an address or host name',
      'localhost',
      'Host in connection strings and the certificate',
    ),
    proxyPort: integer(6432, PORTS, 'Pooled wire port'),
    directPort: integer(6433, PORTS, 'Wire port with one backend per client'),
    mysqlPort: integer(6306, PORTS, 'Wire port for MySQL, which opens with the first MySQL workspace'),
    mongodbPort: integer(6017, PORTS, 'Wire port for MongoDB, which opens with the first MongoDB workspace'),
    redisPort: integer(6380, PORTS, 'Wire port for Redis, which opens with the first Redis workspace'),
    adminPort: integer(4060, PORTS, 'Admin API, Data API and dashboard'),
    adminTls: choice(
      ['auto', 'on', 'off'],
      'auto',
      'HTTPS on the admin port: auto is on unless the host is loopback; say off when TLS ends in front of it',
    ),
    databaseUrl: secret(
      matching(
        /^postgres(ql)?:\/\/\S*$/i,
        'a URL such as postgresql://postgres:password@host:5432/postgres',
        undefined,
        'URL of a PostgreSQL that holds the catalog and is the first shared server. It may list several hosts',
      ),
    ),
    masterKey: secret(
      matching(
        /^[0-9a-f]{64}$/i,
        '64 hex digits',
        undefined,
        'Encrypts stored secrets and backups; the same on every node. By default master.key in the data directory, generated',
      ),
    ),
    newMasterKey: secret(
      matching(
        /^[0-9a-f]{64}$/i,
        '64 hex digits',
        undefined,
        'The key that rotate-master-key changes to. A node starts with whichever of the two opens the catalog',
      ),
    ),
    operatorToken: secret(
      matching(
        /^[!-~]+$/,
        'printable ASCII without spaces',
        undefined,
        'Bearer token for /servers, /plans and /metrics. By default operator.token in the data directory, generated',
      ),
    ),
    pgBin: text(
      undefined,
      "Folders of PostgreSQL's programs, parted by commas, when they are not on PATH or in a usual place",
    ),
    mysqlBin: text(undefined, "Folder of MySQL's programs, when they are not on PATH or in a usual place"),
    mongodbBin: text(undefined, "Folder of MongoDB's programs, when they are not on PATH"),
    redisBin: text(undefined, "Folder of Valkey's or Redis's programs, when they are not on PATH"),
    redisKeeperHost: text(
      '127.0.0.1',
      "This host's address at which nodes on other hosts reach and wake its Redis databases",
    ),
    redisIdleSeconds: integer(
      60,
      [1, 86_400],
      'How long a level 1 Redis database keeps its process after its last client',
    ),
    maxLocalServers: integer(
      8,
      [0, 64],
      'Shared MySQL servers that this node may run, and as many of MongoDB. Each holds a database name once, and takes about 300 MB',
    ),
    region: matching(
      /^[a-z0-9][a-z0-9_-]{0,62}$/,
      'lower-case letters, digits and dashes',
      'local',
      'Region of the first server and of local clusters',
    ),
    trustedProxies: cidrList('Load balancers whose PROXY header and X-Forwarded-For are believed'),
    jobLeaseSeconds: integer(12, [3, 12], 'How long this node may be frozen before others take over its jobs'),
    sweepEveryMs: integer(
      3_600_000,
      [100, 3_600_000],
      'Longest pause between checks for due work, such as backups and the trash',
    ),
    logLevel: choice(['trace', 'debug', 'info', 'warn', 'error', 'silent'], 'info', 'Least level that is logged'),
    logFormat: choice(['auto', 'json', 'pretty'], 'auto', 'Log lines: auto is pretty on a terminal, else JSON'),
  },
  'The wire': {
    workers: integer(1, [1, 64], 'Proxy processes'),
    statusPort: integer(undefined, [1, 65_535], 'Port for /health, /ready and /metrics, as a proxy-only node needs'),
    tlsCert: text(undefined, 'Your own certificate chain, a PEM file; it is reloaded when it changes'),
    tlsKey: text(undefined, 'The private key of that certificate, a PEM file'),
    proxyProtocol: choice(
      ['optional', 'required', 'off'],
      'optional',
      'Whether wire connections from trusted proxies begin with a PROXY header',
    ),
    loginTimeoutMs: integer(15_000, [100, 600_000], 'Time that a wire client has to log in'),
    maxPendingLogins: integer(5_000, [1, 1_000_000], 'Connections per process that have not logged in yet'),
    maxClients: integer(50_000, [1, 1_000_000], 'Clients per process, over all databases'),
    clientMemoryMb: integer(1_024, [16, 1_000_000], "Megabytes of clients' SQL and settings that one process holds"),
    failedLoginLimit: integer(10, [0, 1_000_000], 'Failed logins a minute before refusals slow down; 0 turns it off'),
    catalogGraceMs: integer(900_000, [0, 86_400_000], 'How long known credentials log in while the catalog is down'),
    drainTimeoutMs: integer(20_000, [0, 3_600_000], 'How long a stopping proxy waits for transactions to end'),
  },
  'The pool': {
    maxBackends: integer(
      undefined,
      [1, 100_000],
      "The first server's budget of backends; by default from its max_connections",
    ),
    autoPrepare: toggle(true, "Prepare repeated unnamed statements on the client's behalf"),
    waitLimitMs: integer(15_000, [100, 3_600_000], 'How long a client waits for a backend before it gets 53300'),
    tempLimitMb: integer(
      2_048,
      [0, 1_000_000],
      "Temporary files of one client on a shared server, and half of one database's; 0 is no limit",
    ),
    idleInTransactionMs: integer(
      60_000,
      [0, 86_400_000],
      'How long a client may stay silent inside a transaction; 0 is no limit',
    ),
  },
  'The API': {
    ipRateLimit: integer(100, [0, 1_000_000], 'HTTP requests a second per address; 0 turns it off'),
    signup: choice(['open', 'invite'], undefined, 'Who may sign up; by default open on loopback, else invite'),
  },
  Deployments: {
    migrationTables: list(
      MIGRATION_TABLES,
      "Migration tools' tables, whose rows ship with each version; name:a+b matches only a table with just those columns",
    ),
    deployConcurrency: integer(8, [1, 256], 'Tenants of one server that a node deploys to at once'),
    deployLockTimeoutMs: integer(500, [1, 600_000], "How long a deployment's statement waits for a lock on a tenant"),
    deployPatienceMs: integer(60_000, [0, 86_400_000], 'How long a deployment keeps trying a tenant that is busy'),
  },
  Imports: {
    importAllow: cidrList('Blocks that imports may reach although loopback, private or link-local'),
  },
  Webhooks: {
    webhookAllow: cidrList('Blocks that webhooks may reach although loopback, private or link-local'),
  },
  Tenants: {
    trashDays: integer(7, [1, 3650], 'Days after which a tenant in the trash is deleted for good'),
    movePatienceMs: integer(
      30_000,
      [1_000, 3_600_000],
      'How long a move waits for open transactions before it gives up',
    ),
  },
  Backups: {
    backupStore: matching(
      /^(s3:\/\/[a-z0-9][a-z0-9._-]+(\/[^?#]*)?|(?![a-z][a-z0-9]*:\/\/).+)$/i,
      'a folder, or a URL such as s3://bucket/prefix',
      undefined,
      'Where backups go, if not to the data directory: s3://bucket/prefix, or a folder that all admin nodes share',
    ),
    backupS3Endpoint: matching(/^https?:\/\/\S+$/i, 'an HTTP or HTTPS URL', undefined, 'S3 server, if not Amazon'),
    backupS3Region: text('us-east-1', 'Region of the S3 bucket'),
    backupS3AccessKey: secret(text(undefined, 'Access key id for the S3 bucket')),
    backupS3SecretKey: secret(text(undefined, 'Secret access key for the S3 bucket')),
    backupEveryHours: integer(
      24,
      [0, 8760],
      "Hours between automatic backups of each database; 0 turns them off, the catalog's too",
    ),
    backupKeepDays: integer(30, [1, 36_500], 'Days that a backup is kept, counted back from the newest good one'),
    backupKeepFreeMb: integer(256, [0, 1e12], 'Disk space that backups to a folder leave free'),
    verifyEveryDays: integer(
      7,
      [0, 3650],
      "Days between trial restores of each database's newest backup; 0 turns them off",
    ),
    recoveryKeepDays: integer(7, [1, 3650], 'Days that a level 2 tenant can be recovered back'),
    walArchiveSeconds: integer(60, [1, 3600], "Seconds between copies of a dedicated server's WAL to the backup store"),
    walKeepMb: integer(10_240, [64, 1e9], 'WAL that a local cluster holds back for a failing archive or a slow move'),
  },
  'SQL over HTTP and logs': {
    maxResultMb: integer(32, [1, 64], 'Megabytes of rows in one HTTP reply, and in one row of an export'),
    fanOutConcurrency: integer(8, [1, 256], 'Tenants of one server that /admin/query works on at once'),
    slowQueryMs: integer(1000, [1, 3_600_000], "From this duration a statement counts as slow in a tenant's logs"),
    queryLogDays: integer(30, [1, 3650], "Days that a tenant's logs are kept"),
    queryLogEntries: integer(100_000, [10, 100_000_000], "The most entries kept in one tenant's logs"),
  },
};
