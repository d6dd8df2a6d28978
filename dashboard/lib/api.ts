import { type Client, createClient } from '../../shared/client/admin.js';
import { savedSignal } from './saved.js';

export type { Client } from '../../shared/client/admin.js';
export type { Body, Item, Reply } from '../../shared/client/api-types.js';
export { TenantryError } from '../../shared/client/error.js';
export { sentenceFor } from '../../shared/client/sentences.js';

export const loginToken = savedSignal('login');

/** A client for the logged-in user, if there is one. A login that the server refuses is forgotten. */
export function connect(project?: string, rewrite?: (json: string) => string): Client {
  const token = loginToken.value ?? undefined;
  return createClient({
    url: location.origin,
    token,
    project,
    async fetch(request: Request): Promise<Response> {
      const response = await fetch(request);
      if (response.status === 401 && token === loginToken.value) loginToken.value = null;
      if (!rewrite || !response.ok) return response;
      return new Response(rewrite(await response.text()), { headers: { 'content-type': 'application/json' } });
    },
  });
}

export async function collect<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const all: Item[] = [];
  for await (const item of items) all.push(item);
  return all;
}
