import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { Button } from '../../ui/button.js';
import { Check, Field } from '../../ui/fields.js';

const numbers = (count: number): number[] => Array.from({ length: count }, (_, index) => index + 1);

/** What stands for a parameter in a statement, by a workspace's `database`. */
const MARKS: Record<string, string> = { MySQL: '? no. ' };

interface ParameterProps {
  database: string | undefined;
  count: number;
  onChange(count: number): void;
}

export function ParameterFields({ database = '', count, onChange }: ParameterProps): VNode {
  const mark = MARKS[database] ?? '$';
  return (
    <>
      {numbers(count).map((number) => (
        <div class="parameter" key={number}>
          <Field label={`${mark}${number}`} name={`value-${number}`} />
          <Check label={`${mark}${number} is NULL`} name={`null-${number}`} />
        </div>
      ))}
      <div class="row">
        <Button icon="plus" onClick={() => onChange(count + 1)}>
          Add a parameter
        </Button>
        {count > 0 && <Button onClick={() => onChange(count - 1)}>{`Remove ${mark}${count}`}</Button>}
      </div>
    </>
  );
}

/** As typed: the server reads each by the type that the statement gives it. */
export function parametersOf(values: FormValues, count: number): (string | null)[] {
  return numbers(count).map((number) => (values.checked(`null-${number}`) ? null : values.raw(`value-${number}`)));
}
