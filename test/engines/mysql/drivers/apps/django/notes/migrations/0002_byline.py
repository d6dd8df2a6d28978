from django.db import migrations, models
from django.db.models.functions import Upper


def fill(apps, editor):
    apps.get_model("notes", "Note").objects.update(byline=Upper("author"))


class Migration(migrations.Migration):
    dependencies = [("notes", "0001_notes")]
    operations = [
        migrations.AddField("Note", "byline", models.TextField(null=True)),
        migrations.RunPython(fill),
        migrations.RemoveField("Note", "author"),
    ]
