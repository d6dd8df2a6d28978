import type { ComponentChildren, LooseInputHTMLAttributes, VNode } from 'preact';
import { useId } from 'preact/hooks';

interface Labelled {
  label: string;
  name?: string;
  hint?: string;
}

interface ControlAttributes {
  id: string;
  'aria-describedby'?: string;
}

function Row({ label, hint, children }: Labelled & { children(attributes: ControlAttributes): VNode }): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {children({ id, 'aria-describedby': hint && `${id}-hint` })}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

/** Names and SQL are not prose. */
export const VERBATIM = { autocomplete: 'off', autocapitalize: 'off', spellcheck: false } as const;

type FieldProps = Labelled & LooseInputHTMLAttributes<HTMLInputElement> & { list?: string };

export function Field({ label, hint, ...input }: FieldProps): VNode {
  return (
    <Row label={label} hint={hint}>
      {(attributes) => <input {...VERBATIM} {...attributes} {...(input as object)} />}
    </Row>
  );
}

type TextAreaProps = Labelled & { defaultValue?: string; placeholder?: string; rows?: number; required?: boolean };

export function TextArea({ label, hint, ...area }: TextAreaProps): VNode {
  return (
    <Row label={label} hint={hint}>
      {(attributes) => <textarea rows={4} {...VERBATIM} {...attributes} {...area} />}
    </Row>
  );
}

/** Values that are their own labels, or pairs of value and label. */
export type Options = readonly (string | readonly [string, string])[];

interface SelectProps extends Labelled {
  options: Options;
  /** With `onChange` it is held to this; without, it starts here. */
  value?: string;
  onChange?(value: string): void;
}

export function pairs(options: Options): (readonly [string, string])[] {
  return options.map((option) => (typeof option === 'string' ? [option, option] : option));
}

function Choices({ label: _, options, value, onChange, ...attributes }: SelectProps): VNode {
  return (
    <select
      {...attributes}
      value={onChange ? value : undefined}
      onChange={(event) => onChange?.(event.currentTarget.value)}
    >
      {pairs(options).map(([option, text]) => (
        <option key={option} value={option} selected={option === value}>
          {text}
        </option>
      ))}
    </select>
  );
}

export function Select({ hint, ...select }: SelectProps): VNode {
  return (
    <Row label={select.label} hint={hint}>
      {(attributes) => <Choices {...select} {...attributes} />}
    </Row>
  );
}

/** A select whose options say what it is about. */
export function InlineSelect(select: SelectProps): VNode {
  return <Choices {...select} aria-label={select.label} />;
}

type CheckProps = Labelled & { value?: string; defaultChecked?: boolean; radio?: boolean };

export function Check({ label, hint, radio, ...input }: CheckProps): VNode {
  return (
    <label class="check">
      <input type={radio ? 'radio' : ('checkbox' as 'radio')} {...input} />
      <span>
        {label}
        {hint && <small>{hint}</small>}
      </span>
    </label>
  );
}

export function FieldGroup({ label, children }: { label: string; children: ComponentChildren }): VNode {
  return (
    <fieldset>
      <legend>{label}</legend>
      {children}
    </fieldset>
  );
}
