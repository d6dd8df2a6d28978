import { MYSQL } from '../../../../../shared/engines/mysql/descriptor.js';
import { readSourceLogin } from '../../../../imports/source-login.js';

const SSL_MODES = new Map(
  Object.entries({
    disabled: 'disable',
    preferred: 'prefer',
    required: 'require',
    trust: 'require',
    'verify-identity': 'verify-full',
  }),
);

export const sourceLogin = readSourceLogin({
  descriptor: MYSQL,
  kinds: /^(mysql2?|mariadb)$/i,
  port: 3306,
  ignored:
    /^(allowPublicKeyRetrieval|autoReconnect|characterEncoding|charset|connect_?Timeout|connection_?Limit|encoding|parseTime|pool(_timeout)?|reconnect|(server)?Timezone|useUnicode)=/i,
  respell(name, value): [string, string] {
    if (/^ssl[-_]?mode$/i.test(name)) {
      const mode = value.trim().toLowerCase().replace('_', '-');
      return ['sslmode', SSL_MODES.get(mode) ?? mode];
    }
    // As Prisma and mysql2 ask for TLS.
    if (name === 'sslaccept' || (name === 'ssl' && value.startsWith('{'))) {
      return ['sslmode', /invalid|false/.test(value) ? 'require' : 'verify-full'];
    }
    return [/^useSSL$/i.test(name) ? 'ssl' : name, value];
  },
});
