# Written by `python Utilities/extension.py update`.

set(MODULE_SCRIPTS
  FFDDProfilesLib/__init__.py
  FFDDProfilesLib/charts.py
  FFDDProfilesLib/colouring.py
  FFDDProfilesLib/results.py
  FFDDProfilesLib/selection.py
  FFDDProfilesLib/signatures.py
  FFDDProfilesLib/state.py
  FFDDProfilesLib/stretches.py
  FFDDProfilesLib/tracts.py
  FFDDProfilesLib/views.py
  FFDDProfilesLib/visits.py
  )

set(MODULE_RESOURCES
  Resources/Icons/FFDDProfiles.png
  Resources/UI/FFDDProfiles.ui
  )

slicerMacroBuildScriptedModule(
  NAME FFDDProfiles
  SCRIPTS ${MODULE_SCRIPTS}
  RESOURCES ${MODULE_RESOURCES}
  WITH_GENERIC_TESTS
  )

if(BUILD_TESTING)
  slicer_add_python_unittest(SCRIPT FFDDProfiles.py)
endif()
