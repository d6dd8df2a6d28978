import { readFileSync } from 'node:fs';
import tls from 'node:tls';

/** Where OpenSSL's own authorities are on Debian, Red Hat, and Alpine or macOS. */
const SYSTEM_FILES = ['/etc/ssl/certs/ca-certificates.crt', '/etc/pki/tls/certs/ca-bundle.crt', '/etc/ssl/cert.pem'];
export const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g;

/** The certificates in a file. Node passes over one that it cannot read, too. */
function certificatesIn(path: string | undefined): string[] {
  try {
    return (path && readFileSync(path, 'utf8').match(CERTIFICATE)) || [];
  } catch {
    return [];
  }
}

export function systemAuthorities(): string[] {
  return [process.env.SSL_CERT_FILE, ...SYSTEM_FILES].map(certificatesIn).find((found) => found.length > 0) ?? [];
}

/** What this process's own connections trust, as PEM, so that a client program can trust the same. */
export function trustedAuthorities(): string[] {
  const { NODE_EXTRA_CA_CERTS, NODE_OPTIONS, NODE_USE_SYSTEM_CA } = process.env;
  const usesSystem =
    NODE_USE_SYSTEM_CA === '1' || /--use-(openssl|system)-ca/.test(`${process.execArgv} ${NODE_OPTIONS}`);
  return [...tls.rootCertificates, ...(usesSystem ? systemAuthorities() : []), ...certificatesIn(NODE_EXTRA_CA_CERTS)];
}
