import { useLayoutEffect, useState } from 'preact/hooks';

/** A value outside the tree of components, which they can follow. */
export class Store<Value> {
  readonly #listeners = new Set<(value: Value) => void>();

  constructor(public value: Value) {}

  set(value: Value): void {
    this.value = value;
    for (const listener of this.#listeners) listener(value);
  }

  subscribe(listener: (value: Value) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }
}

export function useStore<Value>(store: Store<Value>): Value {
  const [, show] = useState(store.value);
  useLayoutEffect(() => {
    show(store.value);
    return store.subscribe(show);
  }, [store]);
  return store.value;
}

/** A text that outlives the page, and is the same in every tab. */
export function savedStore(name: string): Store<string | null> {
  const key = `tenantry.${name}`;
  const store = new Store(localStorage.getItem(key));
  store.subscribe((value) => (value === null ? localStorage.removeItem(key) : localStorage.setItem(key, value)));
  addEventListener('storage', (event) => {
    if (event.key === key) store.set(localStorage.getItem(key));
  });
  return store;
}
