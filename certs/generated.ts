import { X509Certificate } from 'node:crypto';
import type { Runtime } from '../shared/runtime.js';
import type { CertificateSource, Identity } from './x509.js';
import { issueServerPair, type KeyPair, makeAuthority } from './x509.js';

const HOUR_MS = 3_600_000;
const RENEW_BEFORE_MS = 30 * 24 * HOUR_MS;

/** A certificate signed by the installation's authority. It is issued anew at each start, so its key is never stored. */
export async function generatedCertificate(runtime: Runtime): Promise<CertificateSource> {
  const authority = await loadAuthority(runtime);
  const hosts = [...new Set([runtime.config.publicHost.toLowerCase(), 'localhost', '127.0.0.1', '::1'])];
  let current: Identity | undefined;
  return {
    checkEveryMs: HOUR_MS,
    async read() {
      if (!current || Date.parse(new X509Certificate(current.cert).validTo) - Date.now() < RENEW_BEFORE_MS) {
        current = { ...(await issueServerPair(authority, hosts)), ca: authority.cert };
      }
      return current;
    },
  };
}

/** The authority lives in the catalog, so that one `/ca.pem` verifies every node. */
async function loadAuthority({ catalog, vault }: Runtime): Promise<KeyPair> {
  const stored = catalog.selectFrom('certificate_authority').selectAll();
  let row = await stored.executeTakeFirst();
  if (!row) {
    const { cert, key } = await makeAuthority();
    await catalog
      .insertInto('certificate_authority')
      .values({ certificate: cert, sealed_key: vault.encrypt(key) })
      .onConflict((conflict) => conflict.doNothing())
      .execute();
    row = await stored.executeTakeFirstOrThrow();
  }
  return { cert: row.certificate, key: vault.decrypt(row.sealed_key) };
}
