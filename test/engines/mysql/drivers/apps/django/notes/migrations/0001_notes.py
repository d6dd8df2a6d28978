from django.db import migrations, models


class Migration(migrations.Migration):
    operations = [
        migrations.CreateModel(
            "Note",
            [
                ("id", models.AutoField(primary_key=True)),
                ("title", models.CharField(max_length=255, db_index=True)),
                ("author", models.TextField(null=True)),
            ],
            options={"db_table": "notes"},
        )
    ]
