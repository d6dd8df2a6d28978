import { constants } from 'node:crypto';
import { createSecureContext, type SecureContext } from 'node:tls';

// AES-128 comes first because it is the fastest. The rest are for clients that lack it, or TLS 1.3.
const CIPHERS =
  'TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256:ECDHE+AESGCM:ECDHE+CHACHA20';
// PostgreSQL 18's own choice. Some clients offer P-384 first, which costs more than all the rest of a login.
const KEY_EXCHANGE_GROUPS = 'X25519:prime256v1';

/** The server's certificate, in a form that IPC can carry. */
export interface ServerCertificate {
  cert: string;
  key: string;
  channelBinding: string | undefined;
}

export interface TlsIdentity {
  context: SecureContext;
  /** The certificate's hash, for SCRAM-SHA-256-PLUS. */
  endPoint: Buffer | undefined;
}

export function tlsIdentity({ cert, key, channelBinding }: ServerCertificate): TlsIdentity {
  // PostgreSQL resumes no sessions and allows no renegotiation either.
  const secureOptions = constants.SSL_OP_NO_TICKET | constants.SSL_OP_NO_RENEGOTIATION;
  return {
    context: createSecureContext({
      cert,
      key,
      secureOptions,
      ciphers: CIPHERS,
      honorCipherOrder: true,
      ecdhCurve: KEY_EXCHANGE_GROUPS,
    }),
    endPoint: channelBinding ? Buffer.from(channelBinding, 'base64') : undefined,
  };
}
