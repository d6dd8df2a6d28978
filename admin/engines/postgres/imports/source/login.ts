import { POSTGRES } from '../../../../../shared/engines/postgres/descriptor.js';
import { readSourceLogin } from '../../../../imports/source-login.js';

export const sourceLogin = readSourceLogin({
  descriptor: POSTGRES,
  kinds: /^(postgres(ql)?|pg)$/i,
  port: 5432,
  ignored:
    /^(application_name|channel_binding|client_encoding|connect_timeout|connection_limit|gssencmode|keepalives\w*|pgbouncer|pool_timeout|schema|sslnegotiation|target_session_attrs|uselibpqcompat)=|^sslrootcert=system$/,
});
