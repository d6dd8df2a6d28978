/** The folders of admin/, lowest first. Each imports only from those before it. */
const ADMIN_LAYERS = [
  'engine',
  'jobs',
  'auth',
  'http',
  'audit',
  'backup-store',
  'servers',
  'accounts',
  'credentials',
  'members',
  'blueprints',
  'workspaces',
  'tenants',
  'deployments',
  'branches',
  'imports',
  'webhooks',
  'queries',
  'data-api',
  'projects',
  'signin',
  'oauth',
  'mcp',
  'dashboard',
  'engines',
  'catalog-server',
  'backups',
  'transfers',
];

const anyOf = (names) => `(${names.join('|')})`;
const npm = (...names) => `(^|node_modules/)${anyOf(names)}(/|$)`;
const forbid = (name, from, to) => ({ name, severity: 'error', from, to });

const AN_ENGINE = '^[^/]+/engines/([^/]+)/';
const CLIENT = '^shared/(client/|raw-json\\.ts$)';
const CATALOG_SERVER = '^admin/catalog-server/';
const PG = npm('pg', '@types/pg');
const DRIVERS = npm('pg-[^/]+', '@types/pg-[^/]+', 'libpg-query', 'mysql2', 'mongodb', 'bson', 'ioredis');

module.exports = {
  forbidden: [
    forbid('no-cycles', {}, { circular: true }),
    forbid('proxy-meets-admin-only-in-the-catalog', { path: '^proxy/' }, { path: '^(admin|cli)/' }),
    forbid('admin-meets-proxy-only-in-the-catalog', { path: '^admin/' }, { path: '^(proxy|cli)/' }),
    forbid('shared-imports-no-plane', { path: '^shared/' }, { path: '^(proxy|admin|certs|cli)/' }),
    forbid('certs-import-no-plane', { path: '^certs/' }, { path: '^(proxy|admin|cli)/' }),

    forbid(
      'only-the-index-names-an-engine',
      { pathNot: [AN_ENGINE, '^[^/]+/engines/index\\.ts$', CATALOG_SERVER] },
      { path: AN_ENGINE },
    ),
    forbid('the-catalog-is-on-postgres', { path: CATALOG_SERVER }, { path: AN_ENGINE, pathNot: '/engines/postgres/' }),
    forbid('engines-do-not-import-each-other', { path: AN_ENGINE }, { path: AN_ENGINE, pathNot: '/engines/$1/' }),
    forbid('the-core-has-no-driver', { pathNot: AN_ENGINE }, { path: DRIVERS }),
    forbid(
      'the-core-has-pg-only-for-the-catalog',
      { pathNot: [AN_ENGINE, '^shared/catalog/', CATALOG_SERVER] },
      { path: PG },
    ),

    ...ADMIN_LAYERS.map((layer, at) =>
      forbid(
        'admin-imports-downward',
        { path: `^admin/${layer}/` },
        {
          path: '^admin/([^/]+/|index\\.ts|subjects\\.ts)',
          pathNot: `^admin/${anyOf(ADMIN_LAYERS.slice(0, at + 1))}/`,
        },
      ),
    ),
    forbid(
      'every-folder-of-admin-has-a-layer',
      { path: '^admin/[^/]+/', pathNot: `^admin/${anyOf(ADMIN_LAYERS)}/` },
      {},
    ),

    forbid(
      'the-dashboard-imports-only-the-client',
      { path: '^dashboard/' },
      { pathNot: ['^dashboard/', CLIENT, npm('preact', '@preact/signals')] },
    ),
    forbid('nothing-imports-the-dashboard', { pathNot: '^dashboard/' }, { path: '^dashboard/' }),
    forbid(
      'the-client-loads-no-server-code',
      { path: CLIENT },
      // The generated types are missing until the first build.
      { pathNot: [CLIENT, 'api\\.generated\\.js$', npm('openapi-fetch', 'lossless-json')] },
    ),
  ],
  options: { doNotFollow: { path: 'node_modules' }, tsPreCompilationDeps: true },
};
