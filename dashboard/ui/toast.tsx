import type { VNode } from 'preact';
import { Store, useStore } from '../lib/store.js';
import { Icon } from './icon.js';

interface Toast {
  text: string;
  tone: 'good' | 'bad';
}

const SHOWN_MS = 4000;
const current = new Store<Toast | undefined>(undefined);

/** Good news leaves by itself; bad news stays until it is dismissed or replaced. */
export function toast(text: string, tone: Toast['tone'] = 'good'): void {
  const shown = { text, tone };
  current.set(shown);
  if (tone === 'good') setTimeout(() => current.value === shown && current.set(undefined), SHOWN_MS);
}

export function Toasts(): VNode {
  const shown = useStore(current);
  return (
    <div class="toasts" role="status">
      {shown && (
        <div class={`toast ${shown.tone}`}>
          <Icon name={shown.tone === 'good' ? 'check' : 'warning'} />
          <span>{shown.text}</span>
          <button type="button" class="button quiet square" aria-label="Dismiss" onClick={() => current.set(undefined)}>
            <Icon name="close" />
          </button>
        </div>
      )}
    </div>
  );
}
