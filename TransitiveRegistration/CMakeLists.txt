# Written by `python Utilities/extension.py update`.

set(MODULE_SCRIPTS
  )

set(MODULE_RESOURCES
  Resources/Icons/TransitiveRegistration.png
  )

slicerMacroBuildScriptedModule(
  NAME TransitiveRegistration
  SCRIPTS ${MODULE_SCRIPTS}
  RESOURCES ${MODULE_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT TransitiveRegistration.py)
endif()
