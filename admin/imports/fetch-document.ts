import type http from 'node:http';
import { ApiError, codeOf } from '../../shared/errors.js';
import { checkValueCount } from '../http/input.js';
import type { Services } from '../services.js';
import { checkedAddresses } from './address-guard.js';
import { hostOf, requestAt } from './guarded-request.js';

const MAX_REDIRECTS = 5;
const MAX_DOCUMENT_BYTES = 8 * 1024 * 1024;
const TIMEOUT_MS = 15_000;

/** The text of the JSON at a user's URL. Errors repeat neither the URL, which may hold a token, nor what it served. */
export async function fetchDocument({ config }: Services, location: string): Promise<string> {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  try {
    let url = httpUrl(location);
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const addresses = await checkedAddresses(hostOf(url), config.importAllow);
      const response = await requestAt(url, addresses, { headers: { accept: 'application/json' }, signal });
      const { statusCode = 0, headers } = response;
      if (statusCode === 200) return await readJson(response);
      response.destroy();
      if (statusCode < 300 || statusCode > 399 || !headers.location)
        throw refusal(`answered with status ${statusCode}`);
      url = httpUrl(headers.location, url);
    }
    throw refusal(`redirects more than ${MAX_REDIRECTS} times`);
  } catch (error) {
    if (error instanceof ApiError) throw error;
    throw refusal(signal.aborted ? `took over ${TIMEOUT_MS / 1000} seconds` : `could not be read (${codeOf(error)})`);
  }
}

function httpUrl(location: string, base?: URL): URL {
  const url = URL.parse(location, base?.href);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw refusal('is not, or does not lead to, an http or https URL');
}

async function readJson(response: http.IncomingMessage): Promise<string> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of response) {
    size += chunk.length;
    if (size > MAX_DOCUMENT_BYTES) throw refusal(`serves more than ${MAX_DOCUMENT_BYTES} bytes`);
    chunks.push(chunk);
  }
  const bytes = Buffer.concat(chunks);
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8';
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    checkValueCount(text);
    JSON.parse(text);
    return text;
  } catch (error) {
    throw error instanceof ApiError ? error : refusal('does not serve valid JSON in UTF-8');
  }
}

function refusal(fault: string): ApiError {
  return new ApiError('bad_request', `The url ${fault}; give one that serves {"tables": [...]}, or use source json.`);
}
