import { type Signal, signal } from '@preact/signals';

/** A text that outlives the page, and is the same in every tab. */
export function savedSignal(name: string): Signal<string | null> {
  const key = `tenantry.${name}`;
  const saved = signal(localStorage.getItem(key));
  saved.subscribe((value) => (value === null ? localStorage.removeItem(key) : localStorage.setItem(key, value)));
  addEventListener('storage', (event) => {
    if (event.key === key) saved.value = localStorage.getItem(key);
  });
  return saved;
}
