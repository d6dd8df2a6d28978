import { signal } from '@preact/signals';

// Pages live in the fragment, so that none can shadow a route of the API.
const fragment = signal(location.hash);
addEventListener('hashchange', follow);

function follow(): void {
  fragment.value = location.hash;
}

export interface Place {
  segments: string[];
  query: URLSearchParams;
}

export function usePlace(): Place {
  const [path = '', query] = fragment.value.replace(/^#\/?/, '').split('?');
  // Names become parts of API paths, where dots alone would lead to another route.
  return { segments: path.split('/').filter((segment) => /[^.]/.test(segment)), query: new URLSearchParams(query) };
}

export function href(...segments: string[]): string {
  return `#/${segments.map(encodeURIComponent).join('/')}`;
}

export function go(address: string): void {
  history.pushState(null, '', address);
  follow();
}

/** Like `go`, with no new entry in the history. */
export function redirect(address: string): void {
  history.replaceState(null, '', address);
  follow();
}

/** A filter that is kept in the address, so that it survives reloading and going back. */
export function useQueryValue(name: string, fallback = ''): [string, (value: string) => void] {
  const set = (value: string): void => {
    const [path = '', rest] = location.hash.split('?');
    const query = new URLSearchParams(rest);
    if (value === fallback) query.delete(name);
    else query.set(name, value);
    redirect(query.size > 0 ? `${path}?${query}` : path);
  };
  return [usePlace().query.get(name) ?? fallback, set];
}
