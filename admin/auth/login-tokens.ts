import { z } from 'zod';
import { createSigner, type Signer } from '../../shared/secrets/signer.js';
import type { Services } from '../services.js';
import type { Login } from './principal.js';

export const LOGIN_TOKEN_PREFIX = 'v4.public.';
export const SESSION_SECONDS = 7 * 24 * 3600;

const signerOf = ({ vault }: Services): Signer => createSigner(vault, 'login-tokens');

const claims = z.object({
  v: z.literal(1),
  sid: z.string(),
  org: z.string().optional(),
  project: z.string().optional(),
});

export async function signLogin(services: Services, { sessionId, organizationId, projectId }: Login): Promise<string> {
  const place = { ...(organizationId && { org: organizationId }), ...(projectId && { project: projectId }) };
  return signerOf(services).sign({ v: 1, sid: sessionId, ...place }, SESSION_SECONDS);
}

/** Undefined unless this installation signed the token. Whether its session still lives is for the catalog to say. */
export async function verifyLogin(services: Services, token: string): Promise<Login | undefined> {
  const { data } = claims.safeParse(await signerOf(services).verify(token));
  return data && { sessionId: data.sid, organizationId: data.org, projectId: data.project };
}
