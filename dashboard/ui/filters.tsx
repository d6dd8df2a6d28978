import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import { type Options, pairs, VERBATIM } from './fields.js';
import { Icon } from './icon.js';

const TYPING_PAUSE_MS = 200;

interface FilterProps {
  label: string;
  value: string;
  onChange(value: string): void;
}

export function Search({ label, value, onChange }: FilterProps): VNode {
  const [typed, setTyped] = useState(value);
  useLayoutEffect(() => setTyped(value), [value]);
  useEffect(() => {
    const timer = setTimeout(() => typed !== value && onChange(typed), TYPING_PAUSE_MS);
    return () => clearTimeout(timer);
  }, [typed]);
  return (
    <div class="search">
      <Icon name="search" />
      <input
        {...VERBATIM}
        type="search"
        aria-label={label}
        placeholder={label}
        maxLength={100}
        value={typed}
        onInput={(event) => setTyped(event.currentTarget.value)}
      />
    </div>
  );
}

export function Segments({ label, options, value, onChange }: FilterProps & { options: Options }): VNode {
  return (
    <fieldset class="segments" aria-label={label}>
      {pairs(options).map(([option, text]) => (
        <button key={option} type="button" aria-pressed={option === value} onClick={() => onChange(option)}>
          {text}
        </button>
      ))}
    </fieldset>
  );
}
