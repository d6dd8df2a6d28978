import { choice, cidrList, integer, matching, secret, text } from '../setting.js';

const PORTS: [number, number] = [1, 65535];
const HOST = /^[a-z0-9_.:-]+$/i;

export const nodeSettings = {
  dataDir: text('.tenantry', 'Embedded clusters, generated certificates and keys, local backups'),
  host: matching(HOST, 'an address or host name', '127.0.0.1', 'Listen address'),
  publicHost: matching(HOST, 'an address or host name', 'localhost', 'Host in connection strings and the certificate'),
  proxyPort: integer(6432, PORTS, 'Pooled wire port'),
  directPort: integer(6433, PORTS, 'Wire port with one backend per client'),
  mysqlPort: integer(6306, PORTS, 'Wire port for MySQL, which opens with the first MySQL workspace'),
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
      'Superuser URL of a PostgreSQL that holds the catalog and is the first shared server',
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
  maxLocalServers: integer(
    8,
    [0, 64],
    'Shared MySQL servers that this node may run. Each holds a database name once, and takes about 300 MB',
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
};
