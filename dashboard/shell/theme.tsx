import type { VNode } from 'preact';
import { savedSignal } from '../lib/saved.js';
import { Button } from '../ui/button.js';

/** `light` or `dark`, where the user wants other than what the system has. */
const override = savedSignal('theme');

function apply(theme: string | null): void {
  document.documentElement.dataset.theme = theme ?? '';
}
apply(override.value);
override.subscribe(apply);

export function ThemeButton(): VNode {
  const flip = (): void => {
    const [system, other] = matchMedia('(prefers-color-scheme: dark)').matches ? ['dark', 'light'] : ['light', 'dark'];
    override.value = (override.value ?? system) === system ? other : null;
  };
  return <Button kind="quiet" icon="theme" label="Switch between light and dark" onClick={flip} />;
}
