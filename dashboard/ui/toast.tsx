import { signal } from '@preact/signals';
import type { VNode } from 'preact';
import { Icon } from './icon.js';

interface Toast {
  text: string;
  tone: 'good' | 'bad';
}

const SHOWN_MS = 4000;
const current = signal<Toast | undefined>(undefined);

/** Good news leaves by itself; bad news stays until it is dismissed or replaced. */
export function toast(text: string, tone: Toast['tone'] = 'good'): void {
  const shown = { text, tone };
  current.value = shown;
  if (tone === 'good') setTimeout(() => current.value === shown && dismiss(), SHOWN_MS);
}

function dismiss(): void {
  current.value = undefined;
}

export function Toasts(): VNode {
  const shown = current.value;
  return (
    <div class="toasts" role="status">
      {shown && (
        <div class={`toast ${shown.tone}`}>
          <Icon name={shown.tone === 'good' ? 'check' : 'warning'} />
          <span>{shown.text}</span>
          <button type="button" class="button quiet square" aria-label="Dismiss" onClick={dismiss}>
            <Icon name="close" />
          </button>
        </div>
      )}
    </div>
  );
}
